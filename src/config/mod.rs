//! Property files, overrides and endpoints, turned into typed settings.
