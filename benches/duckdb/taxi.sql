-- The taxi aggregate with its default settings, for 2021-03-10, from ${folder} to ${out}.
--
-- Each log is read once, names are enums, and times are integers. It does only what the generated files need, and so
-- less than Systole: it trims no field, keeps no dead letters, and takes the zone as a fixed offset.

SET preserve_insertion_order = false;
SET temp_directory = '${out}/_spill';
-- The planner takes a log that it has not sampled for a small table, and would build the hash table of that.
SET disabled_optimizers = 'join_order,build_side_probe_side';

-- Fields beyond those named are ignored, and those that are missing are NULL.
CREATE MACRO lines(file, separator, fields) AS TABLE
FROM read_csv('${folder}/' || file, delim = separator, columns = fields, auto_detect = false, header = false,
    quote = '', escape = '', strict_mode = false, null_padding = true);

CREATE TABLE listed AS
SELECT 0 AS log, key, service, city
FROM lines('dim/phones.tsv', '\t', {city: 'VARCHAR', service: 'VARCHAR', key: 'VARCHAR'})
UNION SELECT 1, lower(key), service, '-99'
FROM lines('dim/dim_host_jarus.csv', ';', {service: 'VARCHAR', key: 'VARCHAR'})
UNION SELECT 2, lower(key), service, '-99' FROM lines('dim/ips.tsv', '\t', {service: 'VARCHAR', key: 'VARCHAR'});
CREATE TABLE placed AS FROM lines('dim/region_bs.csv', ',', {lac: 'VARCHAR', cell: 'VARCHAR', region: 'VARCHAR'});

CREATE TYPE service AS ENUM (SELECT DISTINCT service FROM listed ORDER BY 1);
CREATE TYPE city AS ENUM (SELECT DISTINCT city FROM listed ORDER BY 1);
CREATE TYPE region AS ENUM (SELECT DISTINCT region FROM placed ORDER BY 1);
CREATE TYPE fate AS ENUM ('accepted', 'malformed', 'not_voice', 'outside_period', 'too_short', 'unknown_service',
    'unknown_tower', 'wrong_direction');
CREATE TABLE services AS SELECT log, key, service::service AS service, city::city AS city FROM listed;
CREATE TABLE towers AS SELECT lac, cell, region::region AS region FROM placed;

-- A record's fate so far is NULL if it is still to be looked up.
CREATE VIEW calls AS
SELECT subscriber, peer, lac, cell, (clock // 10000 * 3600 + clock // 100 % 100 * 60 + clock % 100) AS second,
    CASE WHEN kind IS NULL OR subscriber IS NULL OR seconds IS NULL OR clock IS NULL THEN 'malformed'::fate
         WHEN clock NOT BETWEEN 0 AND 235959 OR clock % 10000 >= 6000 OR clock % 100 >= 60 THEN
             if(try_strptime(started, '%Y%m%d%H%M%S') IS NULL, 'malformed'::fate, 'outside_period'::fate)
         WHEN kind <> 'V' THEN 'not_voice'::fate
         WHEN action <> '2' THEN 'wrong_direction'::fate
         WHEN seconds <= 5 THEN 'too_short'::fate END AS fate
FROM (
    SELECT *, try_cast(started AS BIGINT) - 20210310000000 AS clock, try_cast(duration AS BIGINT) AS seconds
    FROM lines('input/cdr.csv', '|', {
        c0: 'VARCHAR', c1: 'VARCHAR', started: 'VARCHAR', c3: 'VARCHAR', c4: 'VARCHAR', c5: 'VARCHAR',
        action: 'VARCHAR', c7: 'VARCHAR', duration: 'VARCHAR', peer: 'VARCHAR', subscriber: 'VARCHAR', c11: 'VARCHAR',
        c12: 'VARCHAR', c13: 'VARCHAR', c14: 'VARCHAR', c15: 'VARCHAR', c16: 'VARCHAR', c17: 'VARCHAR',
        c18: 'VARCHAR', c19: 'VARCHAR', c20: 'VARCHAR', c21: 'VARCHAR', c22: 'VARCHAR', cell: 'VARCHAR',
        c24: 'VARCHAR', c25: 'VARCHAR', lac: 'VARCHAR', c27: 'VARCHAR', c28: 'VARCHAR', c29: 'VARCHAR',
        c30: 'VARCHAR', c31: 'VARCHAR', kind: 'VARCHAR'}));

CREATE MACRO hits(file) AS TABLE
SELECT subscriber, lower(peer) AS peer, lac, cell, try_cast(unix AS BIGINT) - 1615323600 AS second,
    CASE WHEN second IS NULL OR subscriber IS NULL OR peer IS NULL THEN 'malformed'::fate
         WHEN second NOT BETWEEN 0 AND 86399 THEN 'outside_period'::fate END AS fate
FROM lines(file, '\t', {
        unix: 'VARCHAR', c1: 'VARCHAR', subscriber: 'VARCHAR', c3: 'VARCHAR', c4: 'VARCHAR', c5: 'VARCHAR',
        lac: 'VARCHAR', cell: 'VARCHAR', c8: 'VARCHAR', peer: 'VARCHAR'});

CREATE VIEW records AS
SELECT 0::TINYINT AS log, r.*, service, city FROM calls r LEFT JOIN (FROM services WHERE log = 0) ON peer = key
UNION ALL
SELECT 1::TINYINT, r.*, service, city
FROM hits('input/jarus_http.csv') r LEFT JOIN (FROM services WHERE log = 1) ON peer = key
UNION ALL
SELECT 2::TINYINT, r.*, service, city
FROM hits('input/jarus_ssl.csv') r LEFT JOIN (FROM services WHERE log = 2) ON peer = key;

-- Of a dropped record only its log and fate are kept.
CREATE TABLE seen AS
SELECT log, verdict AS fate, service, city, if(verdict IS NULL, subscriber, NULL) AS subscriber,
    if(verdict IS NULL, second::INTEGER, NULL) AS second, if(verdict IS NULL, lac, NULL) AS lac,
    if(verdict IS NULL, cell, NULL) AS cell
FROM (SELECT *, coalesce(fate, if(service IS NULL, 'unknown_service'::fate, NULL)) AS verdict FROM records);

CREATE TABLE events AS
SELECT log, subscriber, second, service, city, region, (log > 0)::TINYINT AS online
FROM seen JOIN towers USING (lac, cell) WHERE fate IS NULL;

COPY (
    WITH early AS (SELECT log, fate, count(*) AS n FROM seen GROUP BY ALL),
        accepted AS (SELECT log, count(*) AS n FROM events GROUP BY ALL),
        counts AS (
            SELECT log, coalesce(fate, 'unknown_tower') AS fate, n FROM early
            UNION ALL SELECT log, 'unknown_tower', -n FROM accepted
            UNION ALL SELECT log, 'accepted', n FROM accepted
            UNION ALL SELECT log, fate, 0 FROM range(3) l(log), unnest(enum_range(NULL::fate)) f(fate))
    SELECT ['cdr.csv', 'jarus_http.csv', 'jarus_ssl.csv'][log + 1], fate::VARCHAR, sum(n)
    FROM counts GROUP BY ALL ORDER BY ALL
) TO '${out}/counts.tsv' (FORMAT csv, HEADER false, DELIMITER '\t', QUOTE '');

-- From here on, keeping the order lets all threads write a sorted file.
SET preserve_insertion_order = true;

COPY (
    SELECT subscriber, 20210310000000 + second // 3600 * 10000 + second // 60 % 60 * 100 + second % 60,
        service, city, region, online
    FROM (FROM events ORDER BY subscriber, second, service, city, region, online)
) TO '${out}/stg1.csv' (HEADER false, DELIMITER '\t', QUOTE '');

-- Only a group that lasts long enough has its times sorted and folded. A fold's state is two numbers in one: the
-- windows so far and the last one's start, or a run's start and its last hit. -1 is a driver.
CREATE TABLE groups AS
SELECT subscriber, service, city, region, online,
    CASE WHEN online = 0 OR span <= 7200 OR n < 4 THEN 0
         ELSE (list_reduce(list_transform(list_sort(times), lambda t: t::BIGINT * 100001), lambda run, hit:
             CASE WHEN run < 0 THEN -1
                  WHEN hit % 100000 - run % 100000 >= 3600 THEN hit
                  WHEN hit % 100000 - run // 100000 > 7200 THEN -1
                  ELSE run - run % 100000 + hit % 100000 END) < 0)::INTEGER END AS driver,
    CASE WHEN online = 1 THEN n
         WHEN span <= 3600 THEN 1
         WHEN n = 2 THEN 2
         ELSE 1 + list_reduce(list_sort(times), lambda windows, t:
             if(t - windows % 100000 > 3600, windows - windows % 100000 + 100000 + t, windows)) // 100000 END AS trips
FROM (SELECT subscriber, service, city, region, online, count(*) AS n, max(second) - min(second) AS span,
          list(second) AS times
      FROM events GROUP BY ALL);

COPY (
    SELECT subscriber, '20210310', service, city, region, online, driver, trips
    FROM groups ORDER BY subscriber, service, city, region, online
) TO '${out}/stg2.csv' (HEADER false, DELIMITER '\t', QUOTE '');

COPY (
    SELECT '20210310', service, online, city, region, sum(trips)
    FROM groups GROUP BY ALL ORDER BY service, online, city, region
) TO '${out}/final.csv' (HEADER false, DELIMITER '\t', QUOTE '');
