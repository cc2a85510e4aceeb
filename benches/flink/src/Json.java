package peer;

import java.io.IOException;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.core.*;

/** Reads the parser's current value with the leniency of the wire format. */
final class Json {
    static final JsonFactory FACTORY = new JsonFactoryBuilder()
            .enable(StreamReadFeature.USE_FAST_DOUBLE_PARSER)
            .enable(StreamWriteFeature.USE_FAST_DOUBLE_WRITER)
            .rootValueSeparator((String) null)
            .build();
    private static final long YEAR_3000 = 32_503_680_000_000L;

    /** Steps to the value of the object's next field that is not null; gives its name, or null at the end. */
    static String nextField(JsonParser p) throws IOException {
        String name;
        do name = p.nextFieldName(); while (name != null && p.nextToken() == JsonToken.VALUE_NULL);
        return name;
    }

    static void require(JsonParser p, boolean condition) throws IOException {
        if (!condition) throw new JsonParseException(p, "not a heartbeat");
    }

    static boolean isText(JsonParser p) {
        return p.currentToken() == JsonToken.VALUE_STRING || p.currentToken().isNumeric();
    }

    static String string(JsonParser p) throws IOException {
        require(p, isText(p));
        return p.getText();
    }

    static double decimal(JsonParser p) throws IOException {
        return p.currentToken().isNumeric() ? p.getDoubleValue() : Double.parseDouble(string(p));
    }

    static long integer(JsonParser p) throws IOException {
        if (p.currentToken() == JsonToken.VALUE_NUMBER_INT) return p.getLongValue();
        String text = string(p);
        if (text.chars().allMatch(c -> c == '-' || Character.isDigit(c))) return Long.parseLong(text);
        double value = Double.parseDouble(text);
        return value < 0 ? -Math.round(-value) : Math.round(value);
    }

    static boolean bool(JsonParser p) throws IOException {
        if (p.currentToken().isBoolean()) return p.getBooleanValue();
        require(p, p.getText().equals("true") || p.getText().equals("false"));
        return p.getText().equals("true");
    }

    /** The time {@code st} after {@code sst}; both must lie in the years 1970 to 2999. */
    static long time(JsonParser p, double sst, double st) throws IOException {
        require(p, Math.min(sst, sst + st) >= 0 && Math.max(sst, sst + st) < YEAR_3000);
        return (long) (sst + st);
    }
}
