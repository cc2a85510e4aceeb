import java.nio.file.Files;
import java.nio.file.Path;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.HdfsConfiguration;
import org.apache.hadoop.hdfs.server.datanode.DataNode;
import org.apache.hadoop.hdfs.server.namenode.NameNode;
import org.apache.hadoop.metrics2.lib.DefaultMetricsSystem;

/** A NameNode and a DataNode in one process, on loopback. Its arguments are a new folder and the NameNode's port. */
public final class SingleNode {
    public static void main(String[] arguments) throws Exception {
        // The nodes' own threads would keep the process alive after a failure.
        Thread.currentThread().setUncaughtExceptionHandler((thread, failure) -> {
            failure.printStackTrace();
            System.exit(1);
        });
        Path folder = Path.of(arguments[0]).toAbsolutePath();
        Configuration settings = new HdfsConfiguration();
        settings.set("fs.defaultFS", "hdfs://127.0.0.1:" + arguments[1]);
        settings.set("hadoop.tmp.dir", folder.toString());
        settings.set("dfs.namenode.http-address", "127.0.0.1:0");
        settings.set("dfs.datanode.hostname", "127.0.0.1");
        settings.set("dfs.datanode.address", "127.0.0.1:0");
        settings.set("dfs.datanode.ipc.address", "127.0.0.1:0");
        settings.set("dfs.datanode.http.address", "127.0.0.1:0");
        settings.set("dfs.replication", "1");
        // Small blocks and pages, so that small tests have several.
        settings.set("dfs.blocksize", "1m");
        settings.set("dfs.ls.limit", "3");
        // A client that closes a file before the DataNode has reported its block would wait half a second.
        settings.set("dfs.namenode.file.close.num-committed-allowed", "1");

        // Lets one process register the metrics of several nodes.
        DefaultMetricsSystem.setMiniClusterMode(true);
        NameNode.format(settings);
        NameNode nameNode = NameNode.createNameNode(new String[0], settings);
        DataNode dataNode = DataNode.createDataNode(new String[0], settings);
        while (!dataNode.isDatanodeFullyStarted() || nameNode.getNamesystem().getCapacityRemaining() == 0) {
            Thread.sleep(20);
        }
        Files.createFile(folder.resolve("ready"));
        nameNode.join();
    }
}
