package peer;

import java.io.File;
import java.io.IOException;
import java.io.Serializable;
import java.net.URLDecoder;
import java.nio.charset.StandardCharsets;
import java.util.*;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.dataformat.csv.*;

/** Which CDN serves a URL. */
final class CdnMap implements Serializable {
    record Route(String cdn, String pod, String host) {}

    private static final String NONE = "N/A";
    /** Captures the host and the query. */
    private static final Pattern URL = Pattern.compile(
            "[A-Za-z][A-Za-z0-9+.-]*://(?:[^/?#@]*+@)*+(\\[[^\\]]*\\]|[^/?#:]+)[^?#]*(?:\\?([^#]*))?");
    private static final Pattern NOT_AN_ESCAPE = Pattern.compile("%(?!\\p{XDigit}{2})");
    private static final Pattern POD = Pattern.compile("-c(\\d)p(\\d)-");

    private final Map<String, String> names = new HashMap<>();
    private final Map<String, Pattern> wrappers = new HashMap<>();

    /** An empty path gives an empty map. */
    static CdnMap load(String path) throws IOException {
        CdnMap map = new CdnMap();
        if (path.isEmpty()) return map;
        var reader = new CsvMapper().readerFor(String[].class).with(CsvSchema.emptySchema().withSkipFirstDataRow(true))
                .withFeatures(CsvParser.Feature.WRAP_AS_ARRAY, CsvParser.Feature.SKIP_EMPTY_LINES);
        for (String[] row : reader.<String[]>readValues(new File(path)).readAll()) {
            if (row.length < 2 || row[0].isEmpty() || row[1].isEmpty()) throw new IOException("empty cell in " + path);
            String domain = row[0].toLowerCase(Locale.ROOT);
            boolean first = map.names.putIfAbsent(domain, row[1]) == null;
            if (first && row[1].startsWith("&")) map.wrappers.put(domain, Pattern.compile(row[1]));
        }
        return map;
    }

    Route route(String url) {
        Matcher parts = URL.matcher(url == null ? "" : url);
        if (!parts.lookingAt()) return new Route(NONE, NONE, NONE);
        String host = parts.group(1).toLowerCase(Locale.ROOT);
        String domain = host.substring(host.lastIndexOf('.', host.lastIndexOf('.') - 1) + 1);
        if (wrappers.containsKey(domain)) {
            String encoded = parts.group(2) == null ? "" : NOT_AN_ESCAPE.matcher(parts.group(2)).replaceAll("%25");
            String query = URLDecoder.decode(encoded.replace("+", "%2B"), StandardCharsets.UTF_8);
            Matcher wrapper = wrappers.get(domain).matcher(query);
            Route inner = route(wrapper.find() ? query.substring(wrapper.end()).split("&", 2)[0] : null);
            return new Route(inner.cdn, inner.pod, host);
        }
        if (!names.containsKey(domain)) return new Route(NONE, NONE, host);
        Matcher pod = POD.matcher(host);
        return new Route(names.get(domain), pod.find() ? "Cluster" + pod.group(1) + " POD" + pod.group(2) : NONE, host);
    }
}
