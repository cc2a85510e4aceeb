package peer;

import java.io.File;
import java.time.Duration;
import java.util.Arrays;
import java.util.Map;
import org.apache.flink.api.common.JobExecutionResult;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.connector.file.src.FileSource;
import org.apache.flink.connector.file.src.enumerate.NonSplittingRecursiveEnumerator;
import org.apache.flink.core.fs.Path;
import org.apache.flink.streaming.api.datastream.DataStream;

/** Sorted heartbeats to interval documents and session reports. */
final class StatsJob {
    static JobExecutionResult run(String sorted, String out, String cdnCsv, String intervals) throws Exception {
        long[] lengths = Arrays.stream(intervals.split(",")).mapToLong(StatsJob::intervalMillis).toArray();
        if (lengths.length > 2 || lengths.length == 2 && lengths[0] == lengths[1]) {
            throw new IllegalArgumentException("need one interval length, or two that differ: " + intervals);
        }
        Path[] root = {Path.fromLocalFile(new File(sorted))};
        var files = new NonSplittingRecursiveEnumerator().enumerateSplits(root, 1);
        if (files.isEmpty()) throw new IllegalArgumentException("no files in " + sorted);
        var env = Cluster.create(files.size(),
                Map.of("execution.runtime-mode", "STREAMING", "state.backend.type", "hashmap"));
        var watermarks = WatermarkStrategy.<Heartbeat>forBoundedOutOfOrderness(Duration.ofMillis(Session.WATERMARK_LAG))
                .withTimestampAssigner((heartbeat, unused) -> heartbeat.time);

        // One source per file: a reader that took a second file would start it behind its own watermark.
        DataStream<Heartbeat> heartbeats = null;
        for (var file : files) {
            var source = FileSource.forBulkFileFormat(new LineFormat(), file.path()).build();
            var stream = env.fromSource(source, WatermarkStrategy.noWatermarks(), file.path().getName()).setParallelism(1)
                    .flatMap(new HeartbeatParser()).setParallelism(1)
                    .assignTimestampsAndWatermarks(watermarks);
            heartbeats = heartbeats == null ? stream : heartbeats.union(stream);
        }

        var documents = heartbeats
                .keyBy(h -> Tuple2.of(h.sid, h.vid), Types.<Tuple2<Long, String>>TUPLE(Types.LONG, Types.STRING))
                .process(new SessionFunction(lengths, CdnMap.load(cdnCsv)));
        documents.sinkTo(new LineSink(out + "/intervals", null));
        documents.getSideOutput(SessionFunction.REPORTS).sinkTo(new LineSink(out + "/reports", null));
        return env.execute("video-player-stats");
    }

    /** The configured minutes, lowered to a divisor of an hour or of a day. */
    private static long intervalMillis(String configured) {
        int minutes = Math.max(1, Math.min(1440, Integer.parseInt(configured.trim())));
        int whole = minutes < 60 ? 60 : 1440;
        while (whole % minutes != 0) minutes--;
        return minutes * 60_000L;
    }
}
