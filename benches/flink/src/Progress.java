package peer;

import java.util.List;
import java.util.concurrent.atomic.LongAdder;

/** What the live job has done so far. The mini-cluster is one JVM, so its driver reads these without any polling by RPC. */
final class Progress {
    static final LongAdder OPERATORS = new LongAdder(), HEARTBEATS = new LongAdder(), CHECKPOINTS = new LongAdder();
    /** The keys and values of all sessions, without what the state backend adds. */
    static final LongAdder STATE_BYTES = new LongAdder();

    static void reset() {
        List.of(OPERATORS, HEARTBEATS, CHECKPOINTS, STATE_BYTES).forEach(LongAdder::reset);
    }
}
