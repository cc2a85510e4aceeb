package peer;

import java.io.IOException;
import java.nio.CharBuffer;
import java.nio.charset.StandardCharsets;
import java.util.Comparator;
import org.apache.flink.api.common.functions.RichFlatMapFunction;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.core.*;
import org.apache.flink.util.Collector;

/** A line of JSON to a heartbeat, in one streaming pass. */
final class HeartbeatParser extends RichFlatMapFunction<byte[], Heartbeat> {
    private transient CharBuffer labels;

    @Override
    public void flatMap(byte[] line, Collector<Heartbeat> out) {
        if (labels == null || labels.capacity() < line.length) labels = CharBuffer.allocate(2 * line.length);
        Heartbeat heartbeat;
        try (JsonParser p = Json.FACTORY.createParser(line)) {
            heartbeat = heartbeat(p);
        } catch (IOException | NumberFormatException e) {
            getRuntimeContext().getLongCounter(Main.DEAD_LETTERS).add(1);
            return;
        }
        out.collect(heartbeat);
    }

    private Heartbeat heartbeat(JsonParser p) throws IOException {
        Heartbeat h = new Heartbeat();
        boolean hasSid = false;
        h.sst = Double.NaN;
        labels.clear();
        Json.require(p, p.nextToken() == JsonToken.START_OBJECT);
        for (String name; (name = Json.nextField(p)) != null; ) {
            switch (name) {
                case "sid" -> { h.sid = Json.integer(p); hasSid = true; }
                case "vid" -> h.vid = Json.string(p);
                case "hbseq" -> h.hbseq = (int) Json.integer(p);
                case "sst" -> h.sst = Json.decimal(p);
                case "st" -> h.st = Json.decimal(p);
                case "ps" -> h.ps = (int) Json.integer(p);
                case "br" -> h.br = (int) Json.integer(p);
                case "afps" -> h.afps = (int) Json.integer(p);
                case "pht" -> h.pht = Json.integer(p);
                case "cl" -> h.cl = Json.integer(p);
                case "lat" -> h.lat = Json.decimal(p);
                case "long" -> h.lon = Json.decimal(p);
                case "lv" -> h.lv = Json.bool(p);
                case "isDai" -> h.isDai = Json.bool(p);
                case "isRestartEligible" -> h.isRestartEligible = Json.bool(p);
                case "bitrateCapping" -> h.bitrateCapping = Json.bool(p);
                case "liveAuthzCache" -> h.liveAuthzCache = Json.bool(p);
                case "sevs", "sves", "evs" -> {
                    Json.require(p, p.isExpectedStartArrayToken());
                    h.events.clear();
                    while (p.nextToken() != JsonToken.END_ARRAY) h.events.add(event(p));
                }
                default -> label(p, Label.BY_WIRE_NAME.get(name));
            }
        }
        Json.require(p, hasSid && h.vid != null && Double.isFinite(h.lat + h.lon));
        h.time = Json.time(p, h.sst, h.st);
        for (Heartbeat.Event event : h.events) Json.time(p, h.sst, event.st);
        h.labels = labels.flip().toString().getBytes(StandardCharsets.UTF_8);
        h.events.sort(Comparator.comparingInt(event -> event.seq));
        return h;
    }

    private void label(JsonParser p, Label label) throws IOException {
        if (label == null) {
            p.skipChildren();
        } else {
            Json.require(p, Json.isText(p));
            label.pack(labels, p.getTextCharacters(), p.getTextOffset(), p.getTextLength());
        }
    }

    private static Heartbeat.Event event(JsonParser p) throws IOException {
        Heartbeat.Event event = new Heartbeat.Event();
        Json.require(p, p.isExpectedStartObjectToken());
        for (String name; (name = Json.nextField(p)) != null; ) {
            switch (name) {
                case "seq", "sseq" -> event.seq = (int) Json.integer(p);
                case "st" -> event.st = Json.decimal(p);
                case "t" -> event.end = Json.string(p).equals("CwsSessionEndEvent");
                case "err", "errorCode" -> event.error = Json.string(p);
                case "isFatal" -> event.fatal = Json.bool(p);
                case "new" -> newValues(p, event);
                default -> p.skipChildren();
            }
        }
        return event;
    }

    private static void newValues(JsonParser p, Heartbeat.Event event) throws IOException {
        Json.require(p, p.isExpectedStartObjectToken());
        for (String name; (name = Json.nextField(p)) != null; ) {
            switch (name) {
                case "ps" -> event.ps = (int) Json.integer(p);
                case "br" -> event.br = (int) Json.integer(p);
                default -> p.skipChildren();
            }
        }
    }
}
