package peer;

import java.nio.ByteBuffer;
import java.util.*;
import org.apache.flink.api.common.functions.RuntimeContext;
import org.apache.flink.api.common.state.*;
import org.apache.flink.api.common.typeutils.base.array.BytePrimitiveArraySerializer;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.shaded.guava33.com.google.common.hash.Hashing;

/**
 * The live job's keyed state, and the heartbeats of the key that was last loaded.
 *
 * <p>A small value has the last arrival and the newest entries. When it is full, they are appended to a list. The labels
 * are kept apart, and are written only when they change. Each entry begins with the number of its labels. While they have
 * never changed, a new heartbeat brings them along, so the value's fingerprint of them saves a read.
 */
final class SessionStore {
    private static final Comparator<Heartbeat> ORDER =
            Comparator.<Heartbeat>comparingLong(h -> h.time).thenComparingInt(h -> h.hbseq);
    /** The last arrival, the fingerprint, and whether the list has entries. */
    private static final int HEADER_BYTES = 8 + 8 + 1;
    private static final long NO_FINGERPRINT = 0;
    private static final int MAX_VALUE_BYTES = 512;
    private static final int MAX_VARINT_BYTES = 10;

    /** In order of time, then of {@code hbseq}. */
    final List<Heartbeat> heartbeats = new ArrayList<>();
    long lastArrival;

    private final ValueState<byte[]> newest, labelState;
    private final ListState<byte[]> older;
    private final List<byte[]> labels = new ArrayList<>();
    private final List<Heartbeat> labelled = new ArrayList<>();
    private ByteBuffer entries = ByteBuffer.allocate(4 * MAX_VALUE_BYTES);
    private Tuple2<Long, String> key;
    private boolean hasOlder, hasNewLabels;
    private long addedBytes;

    SessionStore(RuntimeContext context) {
        newest = context.getState(new ValueStateDescriptor<>("newest", BytePrimitiveArraySerializer.INSTANCE));
        older = context.getListState(new ListStateDescriptor<>("older", BytePrimitiveArraySerializer.INSTANCE));
        labelState = context.getState(new ValueStateDescriptor<>("labels", BytePrimitiveArraySerializer.INSTANCE));
    }

    /** Reads the state of the current key, which this is. {@code likelyLabels} may be null. */
    void load(Tuple2<Long, String> key, byte[] likelyLabels) throws Exception {
        this.key = key;
        heartbeats.clear();
        labels.clear();
        labelled.clear();
        entries.clear();
        lastArrival = Long.MIN_VALUE;
        hasOlder = false;
        hasNewLabels = false;
        addedBytes = 0;
        byte[] value = newest.value();
        if (value == null) {
            // The key is stored with the value, with the labels and with the timer.
            addedBytes = HEADER_BYTES + 3L * (Long.BYTES + key.f1.length());
            return;
        }
        ByteBuffer in = ByteBuffer.wrap(value);
        lastArrival = in.getLong();
        long fingerprint = in.getLong();
        if (likelyLabels != null && fingerprint != NO_FINGERPRINT && fingerprint == fingerprint(likelyLabels)) {
            addLabels(likelyLabels);
        } else {
            readLabels();
        }
        hasOlder = in.get() != 0;
        if (hasOlder) {
            for (byte[] chunk : older.get()) readEntries(ByteBuffer.wrap(chunk));
        }
        readEntries(in);
        heartbeats.sort(ORDER);
        entries.put(value, HEADER_BYTES, value.length - HEADER_BYTES);
    }

    private static long fingerprint(byte[] labels) {
        return Hashing.farmHashFingerprint64().hashBytes(labels).asLong();
    }

    private void readLabels() throws Exception {
        for (ByteBuffer in = ByteBuffer.wrap(labelState.value()); in.hasRemaining(); ) {
            byte[] next = new byte[in.getInt()];
            in.get(next);
            addLabels(next);
        }
    }

    private void readEntries(ByteBuffer in) {
        while (in.hasRemaining()) heartbeats.add(Packing.readEntry(in, labelled.get((int) Packing.number(in))));
    }

    private void addLabels(byte[] packed) {
        labels.add(packed);
        labelled.add(Packing.readLabels(key.f0, key.f1, packed));
    }

    /** Gives the heartbeat's index in {@link #heartbeats}, or -1 for a duplicate. */
    int add(byte[] packedLabels, byte[] entry) {
        int number = labels.size() - 1;
        if (number < 0 || !Arrays.equals(labels.get(number), packedLabels)) {
            addLabels(packedLabels);
            number++;
            hasNewLabels = true;
            addedBytes += packedLabels.length;
        }
        Heartbeat heartbeat = Packing.readEntry(ByteBuffer.wrap(entry), labelled.get(number));
        int index = heartbeats.size();
        if (index > 0 && ORDER.compare(heartbeats.get(index - 1), heartbeat) >= 0) {
            index = -Collections.binarySearch(heartbeats, heartbeat, ORDER) - 1;
            if (index < 0) return -1;
        }
        heartbeats.add(index, heartbeat);
        if (entries.remaining() < MAX_VARINT_BYTES + entry.length) {
            entries = ByteBuffer.allocate(2 * (entries.capacity() + entry.length)).put(entries.flip());
        }
        Packing.putNumber(entries, number);
        entries.put(entry);
        addedBytes += 1 + entry.length;
        return index;
    }

    /** Writes what was added, and gives the bytes by which the keys and values have grown. */
    long save() throws Exception {
        if (hasNewLabels) {
            int size = 0;
            for (byte[] next : labels) size += Integer.BYTES + next.length;
            ByteBuffer out = ByteBuffer.allocate(size);
            for (byte[] next : labels) out.putInt(next.length).put(next);
            labelState.update(out.array());
        }
        if (entries.position() > MAX_VALUE_BYTES) {
            older.add(Arrays.copyOf(entries.array(), entries.position()));
            entries.clear();
            hasOlder = true;
        }
        ByteBuffer value = ByteBuffer.allocate(HEADER_BYTES + entries.position());
        value.putLong(lastArrival).putLong(labels.size() == 1 ? fingerprint(labels.get(0)) : NO_FINGERPRINT);
        newest.update(value.put((byte) (hasOlder ? 1 : 0)).put(entries.flip()).array());
        return addedBytes;
    }

    void clear() {
        newest.clear();
        labelState.clear();
        if (hasOlder) older.clear();
    }
}
