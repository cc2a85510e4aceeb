package peer;

import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;
import org.apache.flink.api.common.functions.MapFunction;
import org.apache.flink.api.java.tuple.Tuple4;

/**
 * A heartbeat as the live job shuffles and stores it: {@code sid}, {@code vid}, its labels and its entry.
 * The labels are all that seldom changes within a session, and the entry is the rest.
 */
final class Packing implements MapFunction<Heartbeat, Tuple4<Long, String, byte[], byte[]>> {
    private static final int FIXED_LABEL_BYTES = 4 * 8 + 1;
    /** The most that a heartbeat's or an event's numbers take. */
    private static final int MAX_NUMBER_BYTES = 64;

    private transient ByteBuffer entry;

    @Override
    public Tuple4<Long, String, byte[], byte[]> map(Heartbeat h) {
        return Tuple4.of(h.sid, h.vid, labels(h), entry(h));
    }

    private static byte[] labels(Heartbeat h) {
        int flags = bit(h.lv, 0) | bit(h.isDai, 1) | bit(h.isRestartEligible, 2) | bit(h.bitrateCapping, 3)
                | bit(h.liveAuthzCache, 4);
        return ByteBuffer.allocate(FIXED_LABEL_BYTES + h.labels.length)
                .putDouble(h.sst).putDouble(h.lat).putDouble(h.lon).putLong(h.cl).put((byte) flags).put(h.labels).array();
    }

    /** A heartbeat that has only its key and its labels. */
    static Heartbeat readLabels(long sid, String vid, byte[] labels) {
        ByteBuffer in = ByteBuffer.wrap(labels);
        Heartbeat h = new Heartbeat();
        h.sid = sid;
        h.vid = vid;
        h.sst = in.getDouble();
        h.lat = in.getDouble();
        h.lon = in.getDouble();
        h.cl = in.getLong();
        int flags = in.get();
        h.lv = isSet(flags, 0);
        h.isDai = isSet(flags, 1);
        h.isRestartEligible = isSet(flags, 2);
        h.bitrateCapping = isSet(flags, 3);
        h.liveAuthzCache = isSet(flags, 4);
        h.labels = Arrays.copyOfRange(labels, FIXED_LABEL_BYTES, labels.length);
        return h;
    }

    private byte[] entry(Heartbeat h) {
        int room = MAX_NUMBER_BYTES;
        for (Heartbeat.Event event : h.events) room += MAX_NUMBER_BYTES + (event.error == null ? 0 : 3 * event.error.length());
        if (entry == null || entry.capacity() < room) entry = ByteBuffer.allocate(2 * room);
        entry.clear().putDouble(h.st);
        putNumber(entry, h.hbseq);
        putNumber(entry, h.pht);
        putOptional(entry, h.ps);
        putOptional(entry, h.br);
        putOptional(entry, h.afps);
        putNumber(entry, h.events.size());
        for (Heartbeat.Event event : h.events) {
            byte[] error = (event.error == null ? "" : event.error).getBytes(StandardCharsets.UTF_8);
            entry.putDouble(event.st).put((byte) (bit(event.fatal, 0) | bit(event.end, 1)));
            putNumber(entry, event.seq);
            putOptional(entry, event.ps);
            putOptional(entry, event.br);
            putNumber(entry, error.length);
            entry.put(error);
        }
        return Arrays.copyOf(entry.array(), entry.position());
    }

    /** The next entry, with the key and the labels of {@code labelled}. */
    static Heartbeat readEntry(ByteBuffer in, Heartbeat labelled) {
        Heartbeat h = labelled.withSameLabels();
        h.st = in.getDouble();
        h.time = (long) (h.sst + h.st);
        h.hbseq = (int) number(in);
        h.pht = number(in);
        h.ps = optional(in);
        h.br = optional(in);
        h.afps = optional(in);
        for (long left = number(in); left > 0; left--) {
            Heartbeat.Event event = new Heartbeat.Event();
            event.st = in.getDouble();
            int flags = in.get();
            event.fatal = isSet(flags, 0);
            event.end = isSet(flags, 1);
            event.seq = (int) number(in);
            event.ps = optional(in);
            event.br = optional(in);
            int length = (int) number(in);
            if (length > 0) event.error = new String(in.array(), in.position(), length, StandardCharsets.UTF_8);
            in.position(in.position() + length);
            h.events.add(event);
        }
        return h;
    }

    /** A varint. */
    static void putNumber(ByteBuffer out, long value) {
        for (; (value & ~127L) != 0; value >>>= 7) out.put((byte) (value | 128));
        out.put((byte) value);
    }

    static long number(ByteBuffer in) {
        long value = 0;
        for (int shift = 0; ; shift += 7) {
            byte next = in.get();
            value |= (next & 127L) << shift;
            if (next >= 0) return value;
        }
    }

    private static void putOptional(ByteBuffer out, Integer value) {
        putNumber(out, value == null ? 0 : Integer.toUnsignedLong(value) + 1);
    }

    private static Integer optional(ByteBuffer in) {
        long stored = number(in);
        return stored == 0 ? null : Integer.valueOf((int) (stored - 1));
    }

    private static int bit(boolean flag, int place) {
        return flag ? 1 << place : 0;
    }

    private static boolean isSet(int flags, int place) {
        return (flags >> place & 1) != 0;
    }
}
