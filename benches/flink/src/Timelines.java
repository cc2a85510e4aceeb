package peer;

import java.util.*;

/** A session's timelines, with each stretch of time classed. */
final class Timelines {
    static final int PLAY = 1, BUFFER_START = 6, BUFFER_COMPLETE = 7, SEEK_START = 8, SEEK_COMPLETE = 9,
            AD_START = 10, AD_END = 11, BREAK_START = 14, BREAK_END = 15;

    enum Stretch { NOTHING, PLAYING, REBUFFERING, CONNECTION_REBUFFERING }

    record Fault(long time, int seq, String code, boolean fatal) {}

    final Series state = new Series(), bitrate = new Series(), frameRate = new Series();
    final TreeSet<Fault> faults = new TreeSet<>(
            Comparator.comparingLong(Fault::time).thenComparingInt(Fault::seq).thenComparing(Fault::code));
    /** The class of each state entry. */
    final Stretch[] stretches;
    /** Whether each state entry is the first connection-induced rebuffering since the last playable entry. */
    final boolean[] beginsStall;
    long horizon = Long.MIN_VALUE;
    Long firstPlay, firstPlayable, lastEnd;

    Timelines(List<Heartbeat> accepted) {
        List<Heartbeat> bySeq = new ArrayList<>(accepted);
        bySeq.sort(Comparator.comparingInt(h -> h.hbseq));
        bySeq.forEach(this::apply);
        if (state.size > 0) horizon = Math.max(horizon, state.times[state.size - 1]);
        stretches = new Stretch[state.size];
        beginsStall = new boolean[state.size];
        classify();
    }

    private void apply(Heartbeat h) {
        for (Heartbeat.Event event : h.events) {
            long time = (long) (h.sst + event.st);
            state.put(time, event.ps);
            bitrate.put(time, event.br);
            if (event.error != null && !event.error.isEmpty()) {
                faults.add(new Fault(time, event.seq, event.error, event.fatal));
            }
            if (event.end && (lastEnd == null || time > lastEnd)) lastEnd = time;
        }
        state.put(h.time, h.ps);
        bitrate.put(h.time, h.br);
        frameRate.put(h.time, h.afps);
        horizon = Math.max(horizon, h.time);
    }

    /** One pass forward, carrying what "going back" would find. */
    private void classify() {
        boolean stalled = false, seekOrAdInduced = false, stallCounted = false;
        for (int i = 0; i < state.size; i++) {
            int ps = state.values[i];
            if (ps == PLAY && firstPlay == null) firstPlay = state.times[i];
            stretches[i] = firstPlay == null ? Stretch.NOTHING : switch (ps) {
                case PLAY -> Stretch.PLAYING;
                case BUFFER_START, BUFFER_COMPLETE -> seekOrAdInduced ? Stretch.REBUFFERING : Stretch.CONNECTION_REBUFFERING;
                case SEEK_COMPLETE, AD_END, BREAK_END -> stalled ? Stretch.REBUFFERING : Stretch.NOTHING;
                default -> Stretch.NOTHING;
            };
            if (playable(ps)) {
                if (firstPlayable == null) firstPlayable = state.times[i];
                stallCounted = false;
            } else if (stretches[i] == Stretch.CONNECTION_REBUFFERING && !stallCounted) {
                beginsStall[i] = true;
                stallCounted = true;
            }
            if (playable(ps) || buffering(ps)) stalled = ps == BUFFER_START;
            if (playable(ps) || seeking(ps)) seekOrAdInduced = seeking(ps) || ps == AD_END || ps == BREAK_END;
        }
    }

    /** Start-up time of a session that played: -1 if there is none, -3 if it is too long. */
    long startupTime(long sst, String streamType, String platform) {
        Long firstAdStart = null, lastAdEnd = null;
        for (int i = 0; state.times[i] < firstPlay; i++) {
            if (state.values[i] == AD_START && firstAdStart == null) firstAdStart = state.times[i];
            if (state.values[i] == AD_END) lastAdEnd = state.times[i];
        }
        long vst = firstPlay - sst;
        if (lastAdEnd != null && "VOD".equals(streamType) && platform != null) {
            String name = platform.toLowerCase(Locale.ROOT);
            if (name.contains("roku")) {
                vst = firstPlay - lastAdEnd;
            } else if (name.contains("osprey") && firstAdStart != null && lastAdEnd > firstAdStart) {
                vst -= lastAdEnd - firstAdStart;
            }
        }
        return vst < 0 ? -1 : vst > 600_000 ? -3 : vst;
    }

    /** The time in play within {@code [from, to)}. */
    long played(long from, long to) {
        long total = 0;
        for (int i = 0; i < state.size && state.times[i] < to; i++) {
            long end = Math.min(state.endOf(i), Math.min(to, horizon));
            if (stretches[i] == Stretch.PLAYING) total += Math.max(0, end - Math.max(state.times[i], from));
        }
        return total;
    }

    /** The earliest of the horizon, the last end event and the first fatal error. */
    long watchedUntil() {
        long until = lastEnd == null ? horizon : Math.min(horizon, lastEnd);
        for (Fault fault : faults) {
            if (fault.fatal()) return Math.min(until, fault.time());
        }
        return until;
    }

    /** Whether the viewer is watching, or waiting to, from this state entry on. -1 is the time before the first. */
    boolean watching(int index) {
        if (index < 0) return true;
        int ps = state.values[index];
        if (firstPlay == null || state.times[index] < firstPlay) return ps != 2 && ps != 3 && ps != 5;
        return playable(ps) || buffering(ps) || seeking(ps);
    }

    String outcome() {
        boolean fatal = faults.stream().anyMatch(Fault::fatal);
        return firstPlay != null ? (fatal ? "vpf" : "eop") : (fatal ? "vsf" : "ebvs");
    }

    static boolean playable(int ps) {
        return ps == PLAY || ps == AD_START || ps == AD_END || ps == BREAK_START || ps == BREAK_END;
    }

    static boolean buffering(int ps) {
        return ps == BUFFER_START || ps == BUFFER_COMPLETE;
    }

    static boolean seeking(int ps) {
        return ps == SEEK_START || ps == SEEK_COMPLETE;
    }
}
