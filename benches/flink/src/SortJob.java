package peer;

import java.io.File;
import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.util.*;
import java.util.zip.Deflater;
import org.apache.flink.api.common.JobExecutionResult;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.functions.RichFlatMapFunction;
import org.apache.flink.api.common.operators.Order;
import org.apache.flink.api.java.tuple.Tuple5;
import org.apache.flink.connector.file.src.FileSource;
import org.apache.flink.core.fs.Path;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.core.*;
import org.apache.flink.streaming.api.operators.*;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;
import org.apache.flink.util.Collector;
import org.apache.flink.util.MathUtils;

/** Buckets an archive by session and sorts each bucket by heartbeat time. */
public final class SortJob {
    /** T, sid, vid as bytes, hbseq and the record: the sort order, field by field. */
    @SuppressWarnings("unchecked") // Raised by the inherited copy().
    public static final class Row extends Tuple5<Long, Long, byte[], Integer, byte[]> {}

    static JobExecutionResult run(String archive, String out, int buckets) throws Exception {
        int level = Integer.parseInt(System.getenv().getOrDefault("PEER_GZIP_LEVEL", "" + Deflater.DEFAULT_COMPRESSION));
        // A pipelined shuffle spares a trip to disk, but needs every bucket running at once.
        var env = Cluster.create(buckets, Map.of("execution.runtime-mode", "BATCH", "jobmanager.scheduler", "Default",
                "execution.batch-shuffle-mode", "ALL_EXCHANGES_PIPELINED", "taskmanager.memory.segment-size", "128kb",
                "taskmanager.numberOfTaskSlots", "" + Math.max(buckets, Cluster.CORES)));
        var format = new LineFormat();
        var files = FileSource.forBulkFileFormat(format, Path.fromLocalFile(new File(archive))).build();
        env.fromSource(files, WatermarkStrategy.noWatermarks(), "archive")
                .flatMap(new KeyParser())
                .partitionCustom((Integer hash, int count) -> hash % count, SortJob::sessionHash)
                .fullWindowPartition().sortPartition("f0", Order.ASCENDING).setParallelism(buckets)
                .transform("ties", format.getProducedType(), new TieBreaker()).setParallelism(buckets)
                .sinkTo(new LineSink(out, level)).setParallelism(buckets);
        return env.execute("heartbeat-sorter");
    }

    private static Integer sessionHash(Row row) {
        return MathUtils.murmurHash(31 * row.f1.hashCode() + Arrays.hashCode(row.f2));
    }

    /** Decodes the key fields and skips over the rest. */
    private static final class KeyParser extends RichFlatMapFunction<byte[], Row> {
        @Override
        public void flatMap(byte[] line, Collector<Row> out) {
            Row row = new Row();
            try (JsonParser p = Json.FACTORY.createParser(line)) {
                double sst = Double.NaN, st = 0;
                row.f3 = 0;
                row.f4 = line;
                Json.require(p, p.nextToken() == JsonToken.START_OBJECT);
                for (String name; (name = Json.nextField(p)) != null; ) {
                    switch (name) {
                        case "sid" -> row.f1 = Json.integer(p);
                        case "vid" -> row.f2 = Json.string(p).getBytes(StandardCharsets.UTF_8);
                        case "hbseq" -> row.f3 = (int) Json.integer(p);
                        case "sst" -> sst = Json.decimal(p);
                        case "st" -> st = Json.decimal(p);
                        default -> p.skipChildren();
                    }
                }
                Json.require(p, row.f1 != null && row.f2 != null);
                row.f0 = Json.time(p, sst, st);
            } catch (IOException | NumberFormatException e) {
                getRuntimeContext().getLongCounter(Main.DEAD_LETTERS).add(1);
                return;
            }
            out.collect(row);
        }
    }

    /** Orders each run of equal T, since {@code sortPartition} sorts by one field only. */
    private static final class TieBreaker extends AbstractStreamOperator<byte[]>
            implements OneInputStreamOperator<Row, byte[]>, BoundedOneInput {
        private static final Comparator<Row> TIES = Comparator.<Row>comparingLong(row -> row.f1)
                .thenComparing(row -> row.f2, Arrays::compareUnsigned).thenComparingInt(row -> row.f3)
                .thenComparing(row -> row.f4, Arrays::compareUnsigned);

        private final List<Row> run = new ArrayList<>();

        @Override
        public void processElement(StreamRecord<Row> element) {
            if (!run.isEmpty() && !run.get(0).f0.equals(element.getValue().f0)) endInput();
            run.add(element.getValue());
        }

        @Override
        public void endInput() {
            run.sort(TIES);
            for (Row row : run) output.collect(new StreamRecord<>(row.f4));
            run.clear();
        }
    }
}
