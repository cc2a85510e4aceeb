-- Begins the history that load.sql appends to: every row of ${file} is an insert, in ${out}.

COPY (
    SELECT *, hash(*COLUMNS(*)) AS print, 'insert' AS transaction_status, sha256(strlen(asset) || ':' || asset) AS hash_id,
        ${date}::BIGINT AS filedate, 1::BIGINT AS load_seq
    FROM read_csv('${file}', all_varchar = true, header = true)
) TO '${out}';
