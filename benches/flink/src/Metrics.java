package peer;

import java.util.*;

/** The metrics of one window. */
final class Metrics {
    record ErrorKind(String code, boolean fatal) {}

    private static final Comparator<ErrorKind> BY_CODE =
            Comparator.comparing(ErrorKind::code).thenComparing(ErrorKind::fatal);

    long play, rebuffering, connectionRebuffering, restartTotal, watched;
    int restarts, interrupts, stalls;
    /** Negative if the window has none. */
    final long firstFrame;
    /** Time-weighted means; 0 is no value. */
    final long bitrate, frameRate;
    final boolean holdsFirstPlay;
    final Map<ErrorKind, Integer> errors = new TreeMap<>(BY_CODE);

    /** Stretches are clipped to {@code [from, to)}; entries count up to {@code last}, which is included. */
    Metrics(Timelines timelines, long sst, long from, long to, long last) {
        to = Math.min(to, timelines.horizon);
        Series state = timelines.state;
        for (int i = Math.max(0, state.indexAt(from)); i < state.size && state.times[i] <= last; i++) {
            long length = Math.max(0, Math.min(state.endOf(i), to) - Math.max(state.times[i], from));
            switch (timelines.stretches[i]) {
                case PLAYING -> play += length;
                case REBUFFERING -> rebuffering += length;
                case CONNECTION_REBUFFERING -> { rebuffering += length; connectionRebuffering += length; }
                case NOTHING -> { }
            }
            if (state.times[i] >= from) {
                countEntry(state, i);
                if (timelines.beginsStall[i]) stalls++;
            }
        }
        long watchedFrom = Math.max(from, sst), watchedTo = Math.min(to, timelines.watchedUntil());
        for (int i = state.indexAt(watchedFrom); watchedFrom < watchedTo; i++) {
            long next = Math.min(state.endOf(i), watchedTo);
            if (timelines.watching(i)) watched += next - watchedFrom;
            watchedFrom = next;
        }
        Long playable = timelines.firstPlayable;
        firstFrame = playable != null && from <= playable && playable <= last ? playable - sst : -1;
        bitrate = playableMean(timelines.bitrate, state, from, to);
        frameRate = playableMean(timelines.frameRate, state, from, to);
        holdsFirstPlay = timelines.firstPlay != null && from <= timelines.firstPlay && timelines.firstPlay <= last;
        for (Timelines.Fault fault : timelines.faults.tailSet(new Timelines.Fault(from, Integer.MIN_VALUE, "", false))) {
            if (fault.time() > last) break;
            errors.merge(new ErrorKind(fault.code(), fault.fatal()), 1, Integer::sum);
        }
    }

    private void countEntry(Series state, int i) {
        int[] ps = state.values;
        if (ps[i] == Timelines.BUFFER_START && (i == 0 || ps[i - 1] != Timelines.BUFFER_START)) interrupts++;
        if (ps[i] != Timelines.PLAY) return;
        int run = i;
        while (run > 0 && Timelines.buffering(ps[run - 1])) run--;
        if (run < i && run > 0 && Timelines.seeking(ps[run - 1])) {
            restarts++;
            restartTotal += state.times[i] - state.times[run];
        }
    }

    private static long playableMean(Series series, Series state, long from, long to) {
        long sum = 0, weight = 0;
        int v = series.indexAt(from), s = state.indexAt(from);
        for (long time = from, next; time < to; time = next) {
            next = Math.min(to, Math.min(series.endOf(v), state.endOf(s)));
            if (v >= 0 && series.values[v] > 0 && (s < 0 || Timelines.playable(state.values[s]))) {
                sum += series.values[v] * (next - time);
                weight += next - time;
            }
            if (next == series.endOf(v)) v++;
            if (next == state.endOf(s)) s++;
        }
        return weight == 0 ? 0 : sum / weight;
    }

    double ratio(long part) {
        return part == 0 ? 0.0 : (double) part / (play + rebuffering);
    }

    long meanRestart() {
        return restarts == 0 ? 0 : restartTotal / restarts;
    }
}
