package peer;

import java.util.*;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.api.java.tuple.Tuple4;
import org.apache.flink.runtime.state.*;
import org.apache.flink.streaming.api.operators.*;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;
import org.apache.flink.util.Collector;

/**
 * Writes the documents that have changed at each emit interval, and a report when a session closes.
 *
 * <p>Heartbeats wait in a mini-batch, as in Flink SQL, so a key's state is read and written once for each flush and needs
 * no processing-time timer. The batch is also flushed before a checkpoint's barrier, and when it is full.
 */
final class LiveOperator extends AbstractStreamOperator<byte[]>
        implements OneInputStreamOperator<Tuple4<Long, String, byte[], byte[]>, byte[]>,
                Triggerable<Tuple2<Long, String>, VoidNamespace> {
    private static final long INTERVAL = 60_000;
    /** About 8 MB of heap, when each key has one heartbeat. */
    private static final int MAX_BATCH_KEYS = 10_000;
    /** RocksDB's order, in which a flush finds most blocks in the cache. */
    private static final Comparator<Pending> STORED_ORDER =
            Comparator.<Pending>comparingInt(pending -> pending.keyGroup).thenComparingLong(pending -> pending.key.f0);

    /** One key's part of the batch. */
    private static final class Pending {
        final List<byte[]> labels = new ArrayList<>(2), entries = new ArrayList<>(2);
        Tuple2<Long, String> key;
        int keyGroup;
        long lastArrival = Long.MIN_VALUE;
    }

    private final CdnMap cdnMap;
    private final long emitMillis;
    private transient Map<Tuple2<Long, String>, Pending> batch;
    private transient SessionStore store;
    private transient Documents documents;
    private transient Collector<byte[]> out;
    private transient InternalTimerService<VoidNamespace> timers;
    private transient int keyGroups;
    private transient long nextFlush;

    LiveOperator(CdnMap cdnMap, long emitMillis) {
        this.cdnMap = cdnMap;
        this.emitMillis = emitMillis;
    }

    @Override
    public void open() throws Exception {
        super.open();
        batch = new HashMap<>();
        store = new SessionStore(getRuntimeContext());
        documents = new Documents(cdnMap);
        out = new TimestampedCollector<>(output);
        timers = getInternalTimerService("close", VoidNamespaceSerializer.INSTANCE, this);
        keyGroups = getRuntimeContext().getTaskInfo().getMaxNumberOfParallelSubtasks();
        flushIfDue(getProcessingTimeService().getCurrentProcessingTime());
        Progress.OPERATORS.increment();
    }

    /** A record touches no state when it arrives. */
    @Override
    public void setKeyContextElement1(StreamRecord record) {}

    @Override
    public void processElement(StreamRecord<Tuple4<Long, String, byte[], byte[]>> record) throws Exception {
        var heartbeat = record.getValue();
        Pending pending = batch.computeIfAbsent(Tuple2.of(heartbeat.f0, heartbeat.f1), this::newPending);
        byte[] previous = pending.labels.isEmpty() ? null : pending.labels.get(pending.labels.size() - 1);
        pending.labels.add(Arrays.equals(previous, heartbeat.f2) ? previous : heartbeat.f2);
        pending.entries.add(heartbeat.f3);
        pending.lastArrival = Math.max(pending.lastArrival, record.getTimestamp());
        Progress.HEARTBEATS.increment();
        if (batch.size() >= MAX_BATCH_KEYS) flush();
    }

    private Pending newPending(Tuple2<Long, String> key) {
        Pending pending = new Pending();
        pending.key = key;
        pending.keyGroup = KeyGroupRangeAssignment.assignToKeyGroup(key, keyGroups);
        return pending;
    }

    private void flushIfDue(long now) throws Exception {
        if (now >= nextFlush) flush();
        getProcessingTimeService().registerTimer(nextFlush, this::flushIfDue);
    }

    @Override
    public void prepareSnapshotPreBarrier(long checkpoint) throws Exception {
        flush();
    }

    @Override
    public void notifyCheckpointComplete(long checkpoint) throws Exception {
        super.notifyCheckpointComplete(checkpoint);
        if (getRuntimeContext().getTaskInfo().getIndexOfThisSubtask() == 0) Progress.CHECKPOINTS.increment();
    }

    @Override
    public void processWatermark(Watermark watermark) throws Exception {
        if (watermark.getTimestamp() == Long.MAX_VALUE) flush();
        super.processWatermark(watermark);
    }

    private void flush() throws Exception {
        nextFlush = getProcessingTimeService().getCurrentProcessingTime() + emitMillis;
        List<Pending> due = new ArrayList<>(batch.values());
        batch.clear();
        due.sort(STORED_ORDER);
        for (Pending pending : due) {
            setCurrentKey(pending.key);
            update(pending);
        }
    }

    /** Stores the current key's new heartbeats, and writes the documents that they change. */
    private void update(Pending pending) throws Exception {
        store.load(pending.key, pending.labels.get(0));
        List<Heartbeat> heartbeats = store.heartbeats;
        if (heartbeats.isEmpty()) closeAt(Session.deadline(pending.lastArrival, INTERVAL));
        long ending = writtenEnding(heartbeats);
        long changedFrom = Long.MAX_VALUE;
        for (int i = 0; i < pending.entries.size(); i++) {
            int index = store.add(pending.labels.get(i), pending.entries.get(i));
            if (index < 0) continue;
            // A heartbeat covers the time since the one before.
            changedFrom = Math.min(changedFrom, index == 0 ? Long.MIN_VALUE : heartbeats.get(index - 1).time);
            Heartbeat added = heartbeats.get(index);
            for (Heartbeat.Event event : added.events) changedFrom = Math.min(changedFrom, (long) (added.sst + event.st));
        }
        if (changedFrom == Long.MAX_VALUE) return;
        store.lastArrival = Math.max(store.lastArrival, pending.lastArrival);
        Progress.STATE_BYTES.add(store.save());
        for (Session session : Session.split(heartbeats, INTERVAL)) {
            documents.intervals(session, new Timelines(session.accepted), INTERVAL, Math.min(changedFrom, ending), false, out);
        }
    }

    /** A time in the document that has the session's outcome, which any later heartbeat may change. */
    private static long writtenEnding(List<Heartbeat> heartbeats) {
        long ending = Long.MAX_VALUE;
        for (Heartbeat heartbeat : heartbeats) {
            for (Heartbeat.Event event : heartbeat.events) {
                if (event.end) ending = Math.min(ending, Math.min(heartbeat.time, (long) (heartbeat.sst + event.st)));
            }
        }
        return ending;
    }

    private void closeAt(long deadline) {
        timers.registerEventTimeTimer(VoidNamespace.INSTANCE, deadline);
    }

    /** The timer is moved when it fires too soon, which is cheaper than moving it with each heartbeat. */
    @Override
    public void onEventTime(InternalTimer<Tuple2<Long, String>, VoidNamespace> timer) throws Exception {
        Pending pending = batch.remove(timer.getKey());
        if (pending != null) update(pending);
        store.load(timer.getKey(), null);
        long deadline = Session.deadline(store.lastArrival, INTERVAL);
        if (deadline > timers.currentWatermark()) {
            closeAt(deadline);
            return;
        }
        store.clear();
        for (Session session : Session.split(store.heartbeats, INTERVAL)) {
            Timelines timelines = new Timelines(session.accepted);
            if (timelines.lastEnd == null) documents.intervals(session, timelines, INTERVAL, session.newest().time, true, out);
            output.collect(SessionFunction.REPORTS, new StreamRecord<>(documents.report(session, timelines)));
        }
    }

    @Override
    public void onProcessingTime(InternalTimer<Tuple2<Long, String>, VoidNamespace> timer) {
        throw new IllegalStateException("no key has a processing-time timer");
    }
}
