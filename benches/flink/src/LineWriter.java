package peer;

import java.io.BufferedOutputStream;
import java.io.IOException;
import java.io.OutputStream;
import org.apache.flink.api.common.serialization.BulkWriter;
import org.apache.flink.core.fs.FSDataOutputStream;

/** Lines for Flink's file sink, through a buffer large enough to make system calls rare. */
record LineWriter(OutputStream out) implements BulkWriter<byte[]> {
    static final class Factory implements BulkWriter.Factory<byte[]> {
        @Override
        public BulkWriter<byte[]> create(FSDataOutputStream file) {
            return new LineWriter(new BufferedOutputStream(file, 1 << 18));
        }
    }

    @Override
    public void addElement(byte[] line) throws IOException {
        out.write(line);
        out.write('\n');
    }

    @Override
    public void flush() throws IOException {
        out.flush();
    }

    @Override
    public void finish() throws IOException {
        out.flush();
    }
}
