package peer;

import java.nio.CharBuffer;
import java.nio.charset.StandardCharsets;
import java.util.*;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.core.io.SerializedString;

/** The heartbeat's descriptive strings, each named as on the wire, with where it is copied to. */
enum Label {
    cid(true, null), an(true, "asset"), ct(true, "connection_type"), pt(true, "platform"),
    ptv(true, "platform_version"), strmt(true, "strmt"), streamID(true, "stream_id"), did(true, "device_id"),
    os(true, "device_os"), osVer(true, "device_os_version"), dn(true, null), dt(true, "device_hardware_type"),
    dm(true, "device_model"), dmfg(true, "device_manufacturer"), dl(true, "device_local"), daiType(true, null),
    appSessionID(true, "app_session_id"), deviceAdID(true, "device_ad_id"), launchType(true, "launch_type"),
    customerType(true, "customer_type"), playerSettings(true, "player_settings"), targetGroup(true, "target_group"),
    serialNumber(true, "serial_number"), startType(false, "start_type"), ppid(false, "profile_id"),
    url(false, null), ip(false, null);

    private static final Label[] ALL = values();
    static final Map<String, Label> BY_WIRE_NAME =
            new HashMap<>(Map.of("daid", deviceAdID, "appSid", appSessionID, "lt", launchType));

    static {
        for (Label label : ALL) BY_WIRE_NAME.put(label.name(), label);
    }

    final SerializedString encodedName = new SerializedString(name());
    final boolean inInterval;
    final String reportName;

    Label(boolean inInterval, String reportName) {
        this.inInterval = inInterval;
        this.reportName = reportName;
    }

    /** Appends the ordinal, the length in two base-128 digits, and the text. */
    void pack(CharBuffer packed, char[] text, int offset, int length) {
        packed.put((char) ordinal()).put((char) (length >> 7)).put((char) (length & 127)).put(text, offset, length);
    }

    static Map<Label, String> unpack(byte[] bytes) {
        Map<Label, String> labels = new EnumMap<>(Label.class);
        String packed = new String(bytes, StandardCharsets.UTF_8);
        for (int at = 0, end; at < packed.length(); at = end) {
            end = at + 3 + (packed.charAt(at + 1) << 7 | packed.charAt(at + 2));
            labels.put(ALL[packed.charAt(at)], packed.substring(at + 3, end));
        }
        return labels;
    }
}
