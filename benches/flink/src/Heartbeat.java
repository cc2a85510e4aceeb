package peer;

import java.util.*;

/** A parsed heartbeat. A Flink POJO: hence the public fields. */
public final class Heartbeat {
    public long sid, time, pht, cl;
    public String vid;
    public int hbseq;
    public double sst, st, lat, lon;
    public Integer ps, br, afps;
    public boolean lv, isDai, isRestartEligible, bitrateCapping, liveAuthzCache;
    /** The pass-through strings, packed by {@link Label} so that they cross the shuffle as one copy. */
    public byte[] labels;
    public List<Event> events = new ArrayList<>();

    /** An event; {@code ps} and {@code br} are its new values. */
    public static final class Event {
        public int seq;
        public double st;
        public Integer ps, br;
        public String error;
        public boolean fatal, end;
    }

    /** A new heartbeat with this one's key and all that {@link Packing} counts as labels. */
    Heartbeat withSameLabels() {
        Heartbeat h = new Heartbeat();
        h.sid = sid;
        h.vid = vid;
        h.sst = sst;
        h.cl = cl;
        h.lat = lat;
        h.lon = lon;
        h.lv = lv;
        h.isDai = isDai;
        h.isRestartEligible = isRestartEligible;
        h.bitrateCapping = bitrateCapping;
        h.liveAuthzCache = liveAuthzCache;
        h.labels = labels;
        return h;
    }

    /** Whether two heartbeats have the same {@link Description}. */
    boolean describesAs(Heartbeat other) {
        return vid.equals(other.vid) && Arrays.equals(labels, other.labels) && lat == other.lat && lon == other.lon
                && lv == other.lv && isDai == other.isDai && isRestartEligible == other.isRestartEligible
                && bitrateCapping == other.bitrateCapping && liveAuthzCache == other.liveAuthzCache;
    }
}
