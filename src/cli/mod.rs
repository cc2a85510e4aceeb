//! Arguments, progress, summaries and exit codes. The only place that prints.
