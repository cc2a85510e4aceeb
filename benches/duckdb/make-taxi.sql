-- Makes up the dictionaries and one day's logs for the taxi aggregate, in ${folder}: ${records} records, of which 40%
-- are calls, 40% HTTP hits and 20% SSL hits. About a tenth are accepted. Every value is a hash of the record's number
-- and ${seed}, so the files are the same each time.

CREATE MACRO dice(i, salt, sides) AS (hash(i * 64 + salt + ${seed} * 1000000000000) % sides::UBIGINT)::BIGINT;
CREATE MACRO service(n) AS 'Такси ' || ['Луна', 'Комета', 'Орбита', 'Зенит', 'Вега'][n % 5 + 1] || ' ' || n % 40;
CREATE MACRO taxi_number(n) AS 70001110000 + n;
CREATE MACRO taxi_host(n) AS 'api.taxi' || n || '.example';
CREATE MACRO taxi_address(n) AS '192.0.2.' || n;
CREATE MACRO lac(tower) AS 1000 + tower // 100;
CREATE MACRO cell(tower) AS 10000 + tower * 7 % 50000;

COPY (SELECT 'Город ' || n % 85, service(n // 7), taxi_number(n) FROM range(306) t(n))
TO '${folder}/dim/phones.tsv' (FORMAT csv, HEADER false, DELIMITER '\t');
COPY (SELECT service(n), taxi_host(n), '192.0.2.200', '192.0.2.210' FROM range(15) t(n))
TO '${folder}/dim/dim_host_jarus.csv' (HEADER false, DELIMITER ';');
COPY (SELECT service(n % 20), taxi_address(n), 'Example Networks', 64496 FROM range(102) t(n))
TO '${folder}/dim/ips.tsv' (FORMAT csv, HEADER false, DELIMITER '\t');
COPY (SELECT lac(n), cell(n), 'Примерная область ' || n // 1177 FROM range(100000) t(n))
TO '${folder}/dim/region_bs.csv' (HEADER false);

-- What calls and hits have in common. `taxi` in a thousand are for a service. A rider has some four events, as a rule
-- near home and within hours of one another; a tenth of the events are those of drivers, who have some forty.
CREATE MACRO records(first, last, taxi) AS TABLE
SELECT i, is_taxi, 79000000000 + dice(person, 0, 1000000000) AS subscriber, person,
    CASE WHEN dice(i, 1, 10) = 0 THEN dice(i, 2, 100000) ELSE dice(person, 3, 102000) + dice(i, 2, 50) END AS tower,
    CASE WHEN dice(i, 4, 100) = 0 THEN -dice(i, 5, 600) - 1
         WHEN is_taxi THEN (dice(person, 6, 86400) + dice(i, 5, 20000)) % 86400
         ELSE dice(i, 5, 86400) END AS second,
    dice(i, 7, 20000) AS flaw
FROM (SELECT i, dice(i, 8, 1000) < taxi AS is_taxi,
          dice(i, 9, CASE WHEN NOT is_taxi THEN ${records} // 10 + 1
                          WHEN dice(i, 10, 10) = 0 THEN ${records} // 4000 + 1
                          ELSE ${records} // 40 + 1 END) AS person
      FROM range(${records} * first // 10, ${records} * last // 10) t(i));

-- 70 fields. One line in 10,000 is malformed, here and below.
COPY (
    SELECT CASE WHEN flaw = 0 THEN concat('0', chr(9), '01|', i, '|cut short') ELSE concat(
        '0', chr(9), '01|', 500000000 + i, '|', strftime(TIMESTAMP '2021-03-10' + to_seconds(second), '%Y%m%d%H%M%S'),
        '|001010', 100000000 + person, '|35', 1000000000000 + dice(person, 11, 1000000000000), '|1|',
        CASE WHEN dice(i, 12, 100) < 68 THEN '2' WHEN dice(i, 12, 100) < 98 THEN '1' ELSE '3' END, '||',
        CASE WHEN flaw = 1 THEN 'n/a' ELSE dice(i, 13, 150)::VARCHAR END, '|',
        CASE WHEN is_taxi THEN taxi_number(dice(person, 14, 306)) ELSE 79000000000 + dice(i, 14, 1000000000) END, '|',
        subscriber, '|0|||MSC', tower % 40, '|0.00|', dice(i, 15, 900), '||RUB|||1|0|', cell(tower), '|||', lac(tower),
        '|00101|||11||', CASE WHEN dice(i, 16, 100) < 85 THEN 'V' ELSE 'S' END,
        '|0|0||N||||1|TRK', dice(i, 17, 500), '||0.0000|0.0000|||H|||20210311|||0||||7000000', tower % 40,
        '|||0|0||||N||0||x{1}') END
    FROM records(0, 4, 184)
) TO '${folder}/input/cdr.csv' (HEADER false, QUOTE '', ESCAPE '', DELIMITER '~');

-- 11 fields.
CREATE MACRO hit(second, flaw, person, subscriber, tower, peer, rest) AS concat_ws(chr(9),
    CASE WHEN flaw < 2 THEN 'unknown' ELSE (1615323600 + second)::VARCHAR END, '001010' || 100000000 + person,
    subscriber, '35' || 10000000000000 + dice(person, 11, 10000000000000), '001', '01', lac(tower), cell(tower), '4G',
    peer, rest);

COPY (
    SELECT hit(second, flaw, person, subscriber, tower,
        CASE WHEN is_taxi THEN taxi_host(dice(person, 14, 15)) ELSE 'www.site' || dice(i, 14, 50000) || '.example' END,
        concat('/api/v2/', ['order', 'status', 'static/images/banner', 'search'][dice(i, 15, 4) + 1], '?id=', i))
    FROM records(4, 8, 103)
) TO '${folder}/input/jarus_http.csv' (HEADER false, QUOTE '', ESCAPE '', DELIMITER '~');

COPY (
    SELECT hit(second, flaw, person, subscriber, tower,
        CASE WHEN is_taxi THEN taxi_address(dice(person, 14, 15) + 20 * dice(i, 15, 5))
             ELSE concat_ws('.', 10, dice(i, 14, 256), dice(i, 15, 256), dice(i, 16, 256)) END,
        dice(i, 17, 100000))
    FROM records(8, 10, 103)
) TO '${folder}/input/jarus_ssl.csv' (HEADER false, QUOTE '', ESCAPE '', DELIMITER '~');
