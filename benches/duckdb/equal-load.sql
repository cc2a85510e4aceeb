-- Fails unless the Parquet files ${peer} and ${ours} have the same changes, and some of each kind.

CREATE TABLE peer AS SELECT * EXCLUDE (print, hash_id) FROM read_parquet('${peer}');
CREATE TABLE ours AS FROM peer LIMIT 0;
INSERT INTO ours BY NAME
SELECT COLUMNS(lambda name: name NOT IN ('hash_id', 'registry_state', 'filename', 'fileip', 'sourceid', 'datasetname', 'timestamp'))
FROM read_parquet('${ours}', hive_partitioning = false);

SELECT error('${peer} lacks a kind of change, or differs from ${ours}')
WHERE (SELECT count(DISTINCT transaction_status) FROM peer) <> 3
    OR (SELECT count(*) FROM peer) <> (SELECT count(*) FROM ours)
    OR EXISTS (FROM peer EXCEPT ALL FROM ours);
