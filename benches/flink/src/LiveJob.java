package peer;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.Future;
import java.util.concurrent.atomic.LongAdder;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.serialization.AbstractDeserializationSchema;
import org.apache.flink.api.common.typeinfo.PrimitiveArrayTypeInfo;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.connector.file.sink.FileSink;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.connector.kafka.source.enumerator.initializer.OffsetsInitializer;
import org.apache.flink.core.execution.JobClient;
import org.apache.flink.core.execution.SavepointFormatType;
import org.apache.flink.core.fs.Path;
import org.apache.flink.streaming.api.functions.sink.filesystem.bucketassigners.BasePathBucketAssigner;
import org.apache.flink.streaming.api.functions.sink.filesystem.rollingpolicies.OnCheckpointRollingPolicy;

/** Heartbeats from Kafka to updated interval documents and session reports, with checkpoints. */
record LiveJob(String broker, CdnMap cdnMap, boolean onRocksDb, int memoryMb, long emitMillis, long checkpointMillis) {
    /** Runs a job for each line {@code TOPIC HEARTBEATS OUT_DIR} of standard input, so that one can warm the JVM for the next. */
    void serve() throws Exception {
        BufferedReader requests = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = requests.readLine()) != null; ) {
            String[] words = line.split(" ", 3);
            run(words[0], Long.parseLong(words[1]), words[2]);
        }
    }

    /** Reads this many heartbeats, and then stops as {@code flink stop --drain} does, which closes every session. */
    private void run(String topic, long heartbeats, String out) throws Exception {
        Progress.reset();
        System.gc();
        JobClient job = start(topic, out);
        Future<?> result = job.getJobExecutionResult();
        await(Progress.OPERATORS, Cluster.CORES, result);
        System.out.println("running");
        await(Progress.HEARTBEATS, heartbeats, result);
        job.stopWithSavepoint(true, "file://" + out + "/savepoint", SavepointFormatType.NATIVE).get();
        result.get();
        System.out.println("done " + Progress.CHECKPOINTS + " " + Progress.STATE_BYTES);
    }

    private static void await(LongAdder count, long wanted, Future<?> result) throws Exception {
        while (count.sum() < wanted) {
            if (result.isDone()) throw new IllegalStateException("the job has ended: " + result.get());
            Thread.sleep(50);
        }
    }

    private JobClient start(String topic, String out) throws Exception {
        var env = Cluster.create(0, settings(out));
        // A record's time is its Kafka timestamp: sessions close by arrival.
        var watermarks = WatermarkStrategy.<byte[]>forBoundedOutOfOrderness(Duration.ofMillis(Session.WATERMARK_LAG));
        var documents = env.fromSource(source(topic), watermarks, topic)
                .flatMap(new HeartbeatParser())
                .map(new Packing())
                .keyBy(h -> Tuple2.of(h.f0, h.f1), Types.<Tuple2<Long, String>>TUPLE(Types.LONG, Types.STRING))
                .transform("sessions", PrimitiveArrayTypeInfo.BYTE_PRIMITIVE_ARRAY_TYPE_INFO,
                        new LiveOperator(cdnMap, emitMillis));
        documents.sinkTo(files(out + "/intervals"));
        documents.getSideOutput(SessionFunction.REPORTS).sinkTo(files(out + "/reports"));
        return env.executeAsync("video-player-stats-live");
    }

    private Map<String, String> settings(String out) {
        Map<String, String> settings = new HashMap<>();
        settings.put("execution.checkpointing.interval", checkpointMillis + "ms");
        settings.put("execution.checkpointing.dir", "file://" + out + "/checkpoints");
        settings.put("execution.checkpointing.write-buffer-size", "" + (1 << 20));
        settings.put("pipeline.auto-watermark-interval", "1s");
        settings.put("state.backend.type", onRocksDb ? "rocksdb" : "hashmap");
        if (!onRocksDb) return settings;
        settings.put("execution.checkpointing.incremental", "true");
        settings.put("taskmanager.memory.managed.size", memoryMb + "m");
        settings.put("state.backend.rocksdb.localdir", out + "/rocksdb");
        settings.put("state.backend.rocksdb.use-bloom-filter", "true");
        settings.put("state.backend.rocksdb.compression.per.level", "NO_COMPRESSION");
        settings.put("state.backend.rocksdb.memory.partitioned-index-filters", "true");
        // An arena block is an eighth of this. With the default, a few empty memtables would fill a small budget.
        settings.put("state.backend.rocksdb.writebuffer.size", Math.max(1, Math.min(64, memoryMb / Cluster.CORES / 4)) + "m");
        return settings;
    }

    private KafkaSource<byte[]> source(String topic) {
        return KafkaSource.<byte[]>builder()
                .setBootstrapServers(broker).setTopics(topic).setGroupId("flink-peer")
                .setStartingOffsets(OffsetsInitializer.earliest())
                .setValueOnlyDeserializer(new Bytes())
                .setProperty("isolation.level", "read_committed")
                .setProperty("check.crcs", "false") // As in librdkafka.
                .setProperty("max.poll.records", "10000")
                .setProperty("receive.buffer.bytes", "-1")
                .setProperty("register.consumer.metrics", "false")
                .setProperty("enable.metrics.push", "false")
                .build();
    }

    private static final class Bytes extends AbstractDeserializationSchema<byte[]> {
        @Override
        public byte[] deserialize(byte[] message) {
            return message;
        }
    }

    /** JSON lines in files that each checkpoint publishes, as Systole's are. */
    private static FileSink<byte[]> files(String folder) {
        return FileSink.forBulkFormat(new Path("file://" + folder), new LineWriter.Factory())
                .withBucketAssigner(new BasePathBucketAssigner<>())
                .withRollingPolicy(OnCheckpointRollingPolicy.build())
                .build();
    }
}
