-- A delta load of the CSV file ${file}, as load number ${seq} of the Parquet files in ${table}. It writes the changes to
-- ${out}. The file is read once, and only changed rows are kept.
--
-- It has three advantages over `systole load`. Each stored row has a 64-bit hash of its values, so that the history's
-- other columns are read for deletes alone. Repeated keys fail the load, instead of being settled by their order. And
-- hash_id is SHA-256, since DuckDB has no SHA-512.

SET preserve_insertion_order = false;

CREATE VIEW history AS FROM read_parquet('${table}/*.parquet');

CREATE TABLE live AS
SELECT asset, max(load_seq) AS load_seq, arg_max(print, load_seq) AS print FROM history
GROUP BY asset HAVING arg_max(transaction_status = 'delete', load_seq) = false;

CREATE TABLE seen AS
SELECT s.asset, CASE WHEN live.print IS NULL THEN 'insert' WHEN live.print <> s.print THEN 'update' END AS status,
    if(status IS NOT NULL, s, NULL) AS changed
FROM (SELECT *, hash(*COLUMNS(*)) AS print FROM read_csv('${file}', all_varchar = true, header = true)
      WHERE asset IS NOT NULL) s
LEFT JOIN live USING (asset);

SELECT error('a key is repeated') FROM seen HAVING count(*) <> count(DISTINCT asset);

COPY (
    SELECT *, sha256(strlen(asset) || ':' || asset) AS hash_id, ${date}::BIGINT AS filedate, ${seq}::BIGINT AS load_seq
    FROM (
        SELECT changed.*, status AS transaction_status FROM seen WHERE status IS NOT NULL
        UNION ALL BY NAME
        SELECT * EXCLUDE (transaction_status, hash_id, filedate, load_seq), 'delete' AS transaction_status
        FROM history SEMI JOIN (FROM live ANTI JOIN seen USING (asset)) USING (asset, load_seq))
) TO '${out}';
