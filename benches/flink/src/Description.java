package peer;

import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.math.BigDecimal;
import java.math.RoundingMode;
import java.util.Arrays;
import java.util.Map;
import java.util.regex.Pattern;
import org.apache.flink.shaded.guava33.com.google.common.hash.Hashing;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.core.JsonGenerator;

/** The descriptive fields that one heartbeat gives to documents, worked out once for all that share them. */
final class Description {
    private static final Pattern IPV4 = Pattern.compile("((25[0-5]|2[0-4]\\d|1\\d\\d|[1-9]?\\d)(\\.(?!$)|$)){4}");

    final Heartbeat heartbeat;
    final Map<Label, String> labels;
    /** The interval document's share, as JSON fields that follow others. */
    final byte[] intervalFields;
    private final CdnMap.Route route;
    private final String ipv4, lat, lon;

    Description(Heartbeat heartbeat, CdnMap cdnMap) throws IOException {
        this.heartbeat = heartbeat;
        labels = Label.unpack(heartbeat.labels);
        route = cdnMap.route(labels.get(Label.url));
        ipv4 = IPV4.matcher(labels.getOrDefault(Label.ip, "")).matches() ? labels.get(Label.ip) : null;
        lat = coordinate(heartbeat.lat);
        lon = coordinate(heartbeat.lon);
        ByteArrayOutputStream text = new ByteArrayOutputStream(1024);
        try (JsonGenerator json = Json.FACTORY.createGenerator(text)) {
            json.writeStartObject();
            writeIntervalFields(json);
            json.writeEndObject();
        }
        intervalFields = Arrays.copyOf(text.toByteArray(), text.size() - 1);
        intervalFields[0] = ',';
    }

    private void writeIntervalFields(JsonGenerator json) throws IOException {
        json.writeStringField("vid", heartbeat.vid);
        for (var label : labels.entrySet()) {
            if (!label.getKey().inInterval) continue;
            json.writeFieldName(label.getKey().encodedName);
            json.writeString(label.getValue());
        }
        String did = labels.get(Label.did);
        if (did != null) json.writeNumberField("did_mm3", Hashing.murmur3_32_fixed().hashUnencodedChars(did).asInt());
        if (ipv4 != null) json.writeStringField("ip", ipv4);
        json.writeStringField("cdn", route.cdn());
        json.writeStringField("pod", route.pod());
        json.writeStringField("hn", route.host());
        json.writeStringField("lat", lat);
        json.writeStringField("long", lon);
        json.writeStringField("kdaVer", "flink-peer");
        json.writeBooleanField("lv", heartbeat.lv);
        json.writeBooleanField("isDai", heartbeat.isDai);
        json.writeBooleanField("isRestartEligible", heartbeat.isRestartEligible);
        json.writeBooleanField("bitrateCapping", heartbeat.bitrateCapping);
        json.writeBooleanField("liveAuthzCache", heartbeat.liveAuthzCache);
    }

    void writeReportFields(JsonGenerator json) throws IOException {
        json.writeStringField("viewerId", cut(heartbeat.vid));
        for (var label : labels.entrySet()) {
            if (label.getKey().reportName != null) json.writeStringField(label.getKey().reportName, cut(label.getValue()));
        }
        if (labels.containsKey(Label.url)) json.writeStringField("streaming_url", labels.get(Label.url));
        if (ipv4 != null) json.writeStringField("ip_address", ipv4);
        json.writeStringField("cdn", cut(route.cdn()));
        json.writeStringField("isp", "NA");
        json.writeStringField("dai_type", labels.getOrDefault(Label.daiType, "NA"));
        json.writeStringField("geolocation", lat + " " + lon);
        json.writeStringField("browser", "non-browser");
        json.writeBooleanField("isDai", heartbeat.isDai);
        json.writeBooleanField("restart_eligible", heartbeat.isRestartEligible);
        json.writeBooleanField("bitrate_capping", heartbeat.bitrateCapping);
        json.writeBooleanField("live_authz_cache", heartbeat.liveAuthzCache);
    }

    private static String coordinate(double degrees) {
        if (degrees == 0) return "0";
        return new BigDecimal(degrees).setScale(2, RoundingMode.HALF_EVEN).stripTrailingZeros().toPlainString();
    }

    private static String cut(String text) {
        return text.codePointCount(0, text.length()) <= 255 ? text : text.substring(0, text.offsetByCodePoints(0, 255));
    }
}
