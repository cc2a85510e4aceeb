-- Fails unless the Parquet files ${left} and ${right} have the same rows, each as often, and are not empty.

CREATE MACRO rows_of(files) AS TABLE FROM read_parquet(files, hive_partitioning = false);

SELECT error('${left} is empty, or differs from ${right}')
WHERE NOT EXISTS (FROM rows_of('${left}'))
    OR (SELECT count(*) FROM rows_of('${left}')) <> (SELECT count(*) FROM rows_of('${right}'))
    OR EXISTS (FROM rows_of('${left}') EXCEPT ALL FROM rows_of('${right}'));
