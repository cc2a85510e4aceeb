-- Makes up day ${day} of a register of ${rows} assets with 20 columns, as the CSV file ${file}. From one day to the next
-- 1.6% of the rows change, 0.2% go and 0.2% come. Every value is a hash of the asset's number and ${seed}, so the file is
-- the same each time. Rows are not in the order of their keys.

CREATE MACRO dice(i, salt, sides) AS (hash(i * 64 + salt + ${seed} * 1000000000000) % sides::UBIGINT)::BIGINT;

COPY (
    SELECT 'A' || 1000000000 + i * 7919 % 1000000007 AS asset,
        'T' || dice(i, 1, 100000000) AS tag,
        'SN' || dice(i, 2, 1000000000000) AS serial,
        'Site ' || dice(i, 3, 9000) + version AS location,
        ['North', 'South', 'East', 'West', 'Centre'][dice(i, 4, 5) + 1] AS region,
        ['Antenna', 'Battery', 'Cabinet', 'Generator', 'Router', 'Shelter', 'Switch'][dice(i, 5, 7) + 1] AS class,
        ['Acme', 'Borealis', 'Cirrus', 'Dynamo, Inc.', 'Eider', 'Fathom', 'Garnet'][dice(i, 6, 7) + 1] AS maker,
        'Model ' || dice(i, 7, 4000) AS model,
        ['in use', 'in store', 'in repair'][(dice(i, 8, 3) + version) % 3 + 1] AS state,
        DATE '2005-01-01' + dice(i, 9, 5000)::INTEGER AS bought,
        DATE '2019-01-01' + dice(i, 10, 5000)::INTEGER AS written_off,
        dice(i, 11, 10000000) * 0.01 AS price,
        (dice(i, 12, 5000000) + version) * 0.01 AS book_value,
        ['EUR', 'USD', 'MXN'][dice(i, 13, 3) + 1] AS currency,
        dice(i, 14, 240) AS months,
        'CC' || dice(i, 15, 700) AS cost_centre,
        4000000 + dice(i, 16, 90) AS account,
        'PO-' || dice(i, 17, 3000000) AS purchase,
        'Team ' || dice(i, 18, 300) AS keeper,
        if(dice(i, 19, 4) = 0, 'Checked in round ' || dice(i, 20, 50), NULL) AS remark
    FROM (SELECT i, (dice(i, 0, 1000) + 16 * ${day}) // 1000 AS version
          FROM range(${day} * (${rows} // 500), ${day} * (${rows} // 500) + ${rows}) t(i))
) TO '${file}';
