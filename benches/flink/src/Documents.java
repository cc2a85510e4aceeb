package peer;

import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.time.LocalDateTime;
import java.time.ZoneOffset;
import java.util.*;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.core.JsonGenerator;
import org.apache.flink.util.Collector;

/** A session as lines of JSON. */
final class Documents {
    private final ByteArrayOutputStream bytes = new ByteArrayOutputStream();
    private final JsonGenerator json = Json.FACTORY.createGenerator(bytes);
    private final CdnMap cdnMap;
    private Description description;

    Documents(CdnMap cdnMap) throws IOException {
        this.cdnMap = cdnMap;
    }

    /** Writes the documents from the time {@code from} on. A session without an end event ends only if it {@code closes}. */
    void intervals(Session session, Timelines timelines, long length, long from, boolean closes, Collector<byte[]> out)
            throws IOException {
        List<Heartbeat> accepted = session.accepted;
        long first = floor(session.sst, length), last = floor(session.newest().time, length);
        long closing = timelines.lastEnd == null ? last : floor(timelines.lastEnd, length);
        if (closing < first || closing > last) closing = last;
        String now = dateTime(System.currentTimeMillis());
        long changed = floor(Math.max(from, first), length);
        long playTotal = timelines.played(first, changed);
        int oldest = 0;
        for (long start = changed; start <= last; start += length) {
            // The spans that touch an interval: those that end in it, and those of the first T after it.
            long end = start + length;
            while (accepted.get(oldest).time < start) oldest++;
            Heartbeat newest = accepted.get(oldest);
            int lowestSeq = newest.hbseq, highestSeq = newest.hbseq;
            for (Heartbeat next : accepted.subList(oldest + 1, accepted.size())) {
                if (newest.time >= end && next.time > newest.time) break;
                newest = next;
                lowestSeq = Math.min(lowestSeq, next.hbseq);
                highestSeq = Math.max(highestSeq, next.hbseq);
            }
            describe(newest);
            Metrics metrics = new Metrics(timelines, session.sst, start, end, end - 1);
            playTotal += metrics.play;

            json.writeStartObject();
            json.writeStringField("id", newest.sid + "@" + newest.vid + "@" + start);
            json.writeNumberField("sid", newest.sid);
            json.writeNumberField("sst", session.sst);
            json.writeNumberField("cl", newest.cl);
            json.writeStringField("timestamp", dateTime(start));
            json.writeStringField("lastupdatets", now);
            json.writeNumberField("intervalStartTS", start);
            json.writeNumberField("intervalLength", length / 60_000);
            json.writeNumberField("seq_st", lowestSeq);
            json.writeNumberField("seq_end", highestSeq);
            writeIntervalMetrics(metrics, timelines.state.indexAt(end - 1) >= 0);
            if (playTotal > 0) json.writeNumberField("pd_total", playTotal);
            if (start == first) json.writeNumberField("attempt", 1);
            long vst = startupTime(session, timelines, metrics);
            if (vst > 0 || vst == -3) json.writeNumberField("vst", vst);
            if (start == closing && (closes || timelines.lastEnd != null)) {
                json.writeNumberField(timelines.outcome(), 1);
                json.writeNumberField("eos", endTime(session, timelines));
                if (timelines.lastEnd == null) json.writeNumberField("expired", session.cutOffByLifetime ? 2 : 1);
            }
            json.flush();
            bytes.write(description.intervalFields);
            out.collect(finish());
        }
    }

    private void writeIntervalMetrics(Metrics metrics, boolean hasState) throws IOException {
        if (hasState) {
            json.writeNumberField("pd", metrics.play);
            json.writeNumberField("rbd", metrics.rebuffering);
            json.writeNumberField("crd", metrics.connectionRebuffering);
            json.writeNumberField("rbr", metrics.ratio(metrics.rebuffering));
            json.writeNumberField("cirr", metrics.ratio(metrics.connectionRebuffering));
            json.writeNumberField("stall_count", metrics.stalls);
        }
        writeViewingTimes(metrics);
        json.writeNumberField("br", (double) metrics.bitrate);
        json.writeNumberField("bits", metrics.bitrate * metrics.play);
        if (metrics.frameRate > 0) json.writeNumberField("afps", (double) metrics.frameRate);
        if (metrics.restarts > 0) json.writeNumberField("vrt", metrics.meanRestart());
        json.writeNumberField("vrt_total", metrics.restartTotal);
        json.writeNumberField("vrt_count", metrics.restarts);
        if (metrics.errors.isEmpty()) return;
        int fatal = 0, nonFatal = 0;
        json.writeArrayFieldStart("cl_err_detail");
        for (var error : metrics.errors.entrySet()) {
            json.writeStartObject();
            json.writeStringField("errorCode", error.getKey().code());
            json.writeBooleanField("isFatal", error.getKey().fatal());
            json.writeNumberField("count", error.getValue());
            json.writeEndObject();
            if (error.getKey().fatal()) fatal += error.getValue();
            else nonFatal += error.getValue();
        }
        json.writeEndArray();
        json.writeNumberField("cl_fatal_err_cnt", fatal);
        json.writeNumberField("cl_nonfatal_err_cnt", nonFatal);
    }

    byte[] report(Session session, Timelines timelines) throws IOException {
        Heartbeat newest = session.newest();
        describe(newest);
        Metrics metrics = new Metrics(timelines, session.sst, session.sst, newest.time, newest.time);
        String outcome = timelines.outcome();
        json.writeStartObject();
        json.writeStringField("report_id", newest.sid + "@" + newest.vid + "@" + session.sst);
        json.writeNumberField("sid", newest.sid);
        json.writeStringField("start_time", dateTime(session.sst) + "Z");
        json.writeStringField("end_time", dateTime(endTime(session, timelines)) + "Z");
        json.writeNumberField("ended_status", timelines.lastEnd != null ? 1 : session.cutOffByLifetime ? 3 : 2);
        json.writeNumberField("startup_time", startupTime(session, timelines, metrics));
        if (timelines.state.size > 0) json.writeNumberField("playing_time", metrics.play);
        json.writeNumberField("buffering_time", metrics.rebuffering);
        json.writeNumberField("connection_induced_rebuffering_time", metrics.connectionRebuffering);
        json.writeNumberField("interrupts", metrics.interrupts);
        json.writeNumberField("stall_count", metrics.stalls);
        writeViewingTimes(metrics);
        if (timelines.firstPlay == null) json.writeNumberField("average_bitrate", 0.0);
        else if (metrics.bitrate > 0) json.writeNumberField("average_bitrate", (double) metrics.bitrate);
        json.writeNumberField("video_restart_time", metrics.meanRestart());
        json.writeNumberField("video_restart_time_total", metrics.restartTotal);
        json.writeNumberField("video_restart_count", metrics.restarts);
        for (String name : List.of("vsf", "vpf", "ebvs")) json.writeNumberField(name, name.equals(outcome) ? 1 : 0);
        if (!metrics.errors.isEmpty()) writeErrorLists(metrics, outcome.equals("vpf"));
        json.writeNumberField("percentage_complete", newest.cl == 0 ? -1 : newest.pht * 100 / newest.cl);
        description.writeReportFields(json);
        return finish();
    }

    private void writeViewingTimes(Metrics metrics) throws IOException {
        if (metrics.firstFrame >= 0) json.writeNumberField("first_frame_time", metrics.firstFrame);
        json.writeNumberField("watched_time", metrics.watched);
    }

    private void writeErrorLists(Metrics metrics, boolean playbackFailure) throws IOException {
        List<String> fatal = new ArrayList<>(), minor = new ArrayList<>();
        metrics.errors.forEach((kind, count) -> {
            if (kind.fatal()) fatal.addAll(Collections.nCopies(count, kind.code().trim()));
            else minor.add(kind.code() + "-" + count);
        });
        Collections.sort(fatal);
        json.writeStringField("error_list", playbackFailure ? "" : String.join("&", fatal));
        json.writeStringField("vpf_error_list", playbackFailure ? String.join("&", fatal) : "");
        json.writeStringField("minor_error_list", String.join("&", minor));
    }

    private void describe(Heartbeat heartbeat) throws IOException {
        boolean same = description != null && heartbeat.describesAs(description.heartbeat);
        if (!same) description = new Description(heartbeat, cdnMap);
    }

    private long startupTime(Session session, Timelines timelines, Metrics metrics) {
        if (!metrics.holdsFirstPlay) return -1;
        return timelines.startupTime(session.sst, description.labels.get(Label.strmt), description.labels.get(Label.pt));
    }

    private byte[] finish() throws IOException {
        json.writeEndObject();
        json.flush();
        byte[] line = bytes.toByteArray();
        bytes.reset();
        return line;
    }

    private static long endTime(Session session, Timelines timelines) {
        return timelines.lastEnd != null ? timelines.lastEnd : session.deadline;
    }

    private static long floor(long time, long length) {
        return time - Math.floorMod(time, length);
    }

    /** {@code yyyy-MM-ddTHH:mm:ss}. {@code toString} is much cheaper than a formatter, but omits zero seconds. */
    private static String dateTime(long millis) {
        LocalDateTime time = LocalDateTime.ofEpochSecond(Math.floorDiv(millis, 1000), 0, ZoneOffset.UTC);
        return time.getSecond() == 0 ? time + ":00" : time.toString();
    }
}
