//! The properties that only `sql` has.

use systole_config::{Property, section};

section!(SQL, "Query", {
    QUERY = Property::new("query", "a SELECT from `events`, which holds the rows of one window");
    WINDOW = Property::new("window", "tumbling:SIZE, sliding:SIZE/STEP or session:GAP");
    WINDOW_KEY = Property::new("window.key", "columns, by commas, whose values each have windows of their own");
    SCHEMA = Property::new("schema", "the columns of plain JSON, as in `id VARCHAR, speed DOUBLE`; or `ngsi`");
    QUERY_TIMEOUT = Property::new("query.timeout", "the longest that the query may take on a window").default("5m");
});
