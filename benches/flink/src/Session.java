package peer;

import java.util.ArrayList;
import java.util.List;

/** Which of a key's heartbeats make up a session. */
final class Session {
    static final long WATERMARK_LAG = 240_000;
    private static final long IDLE_TIMEOUT = 240_000, LIFETIME = 504 * 3_600_000L;

    /** In order of T, then hbseq. Their spans join up, from {@code sst} to the newest T. */
    final List<Heartbeat> accepted = new ArrayList<>();
    long sst;
    /** The key's timer, which in a replay is also the session's deadline. */
    long deadline = Long.MAX_VALUE;
    boolean cutOffByLifetime;
    int duplicates;
    private boolean open;

    static long deadline(long time, long length) {
        return (Math.floorDiv(time + IDLE_TIMEOUT, length) + 1) * length;
    }

    /**
     * Replays a key's ordered heartbeats. The watermark that each one meets is its own T less the
     * lag, so where a session closes does not hang on when Flink happens to send watermarks.
     */
    static List<Session> split(List<Heartbeat> heartbeats, long length) {
        List<Session> sessions = new ArrayList<>();
        Session current = null;
        for (Heartbeat heartbeat : heartbeats) {
            if (current == null || heartbeat.time - WATERMARK_LAG >= current.deadline) {
                current = new Session();
                sessions.add(current);
            }
            current.offer(heartbeat, length);
        }
        sessions.removeIf(session -> session.accepted.isEmpty());
        return sessions;
    }

    private void offer(Heartbeat heartbeat, long length) {
        if (heartbeat.st < 0 || heartbeat.st > LIFETIME) {
            cutOffByLifetime |= heartbeat.st > 0 && !accepted.isEmpty() && heartbeat.time < newest().time + IDLE_TIMEOUT;
            return;
        }
        if (!accepted.isEmpty() && heartbeat.time == newest().time && heartbeat.hbseq == newest().hbseq) {
            duplicates++;
            return;
        }
        if (!open && heartbeat.hbseq == 0) {
            open = true;
            sst = (long) heartbeat.sst;
        }
        boolean accept = open && heartbeat.time - (accepted.isEmpty() ? sst : newest().time) < IDLE_TIMEOUT;
        if (accept) accepted.add(heartbeat);
        if (accept || deadline == Long.MAX_VALUE) deadline = deadline(heartbeat.time, length);
    }

    Heartbeat newest() {
        return accepted.get(accepted.size() - 1);
    }
}
