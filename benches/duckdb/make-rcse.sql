-- Makes up a TAC table and two days of RCS-e events in ${folder}. On 2020-10-07 each of ${subscribers} subscribers has
-- five events, and on the day before two. Every value is a hash of the event's or the subscriber's number and ${seed},
-- so the files are the same each time.

CREATE MACRO dice(i, salt, sides) AS (hash(i * 64 + salt + ${seed} * 1000000000000) % sides::UBIGINT)::BIGINT;
-- Low numbers are far more common than high ones.
CREATE MACRO skewed(i, salt, sides) AS floor(pow(dice(i, salt, 1000000) / 1e6, 4) * sides)::BIGINT;
CREATE MACRO codes() AS ${subscribers} // 10 + 100;
CREATE MACRO tac(n) AS 35000000 + n * 7;
CREATE MACRO maker(n) AS ['Acme', 'Borealis', 'Cirrus', 'Dynamo', 'Eider', 'Fathom', 'Garnet'][n // 4 % 7 + 1];
CREATE MACRO msisdn(person) AS 999000000000 + person * 97 + dice(person, 0, 97);
CREATE MACRO imsi(person) AS '00101' || 1000000000 + person * 7919 % 1000000007;

-- Four codes share a terminal. One in ten was loaded twice, and one in fifty has expired.
COPY (
    SELECT tac(n)::VARCHAR AS tac_code, (n // 4)::INTEGER AS id, maker(n) AS manufacturer, 'Model ' || n // 4 AS model,
        ['ACTIVE', 'ACTIVE', 'ACTIVE', 'NO INFO', 'RETIRED'][dice(n, 1, 5) + 1] AS status,
        if(dice(n, 2, 50) = 0, DATE '2020-06-30', DATE '4712-12-31') AS valid_to, DATE '2020-09-01' + load::INTEGER AS load_date
    FROM range(codes()) t(n), range(2) l(load) WHERE load = 0 OR dice(n, 3, 10) = 0
) TO '${folder}/tac' (FORMAT parquet, PARTITION_BY load_date);

COPY (SELECT msisdn(n) FROM range(${subscribers}) t(n)) TO '${folder}/msisdn.txt' (HEADER false);
COPY (SELECT imsi(n) FROM range(${subscribers}) t(n)) TO '${folder}/imsi.txt' (HEADER false);

-- Lines are in about the order of their times, and no two of a subscriber have the same one. 35% are DM, 50% REG and
-- 15% DER; one in 10,000 is malformed. A tenth of the codes are in use; 2% of subscribers have one that the table lacks,
-- and 1% of events have no IMEI. On the second day 5% have another terminal, and there is newer software.
CREATE MACRO events(day, each, low, high) AS TABLE
SELECT concat_ws('|',
    strftime(TIMESTAMP '2020-10-06' + to_seconds(day * 86400 + i * 17280 // (${subscribers} * each) * 5 + i % each),
        '%Y%m%d%H%M%S'),
    if(dice(roll, 4, 10000) = 0, 'unknown', msisdn(person)::VARCHAR), imsi(person),
    CASE WHEN kind < 35 THEN concat('DM|', (dice(roll, 5, 20) > 0)::INTEGER, '|', (dice(roll, 6, 20) > 0)::INTEGER, '|',
                                    dice(roll, 7, 11) // 5)
         WHEN kind < 85 THEN 'REG|||' ELSE 'DER|||' END,
    if(dice(roll, 8, 100) = 0, '', concat(tac(code) + (dice(person, 9, 50) = 0)::INTEGER, 1000000 + dice(person, 10, 9000000))),
    ['5.1', '5.3', '6.0'][code % 3 + 1], ['chat', 'Talk', 'PING', 'wave'][code // 4 % 4 + 1],
    concat(code % 3 + 1, '.', skewed(person, 11, 6 + day)), left(maker(code), 4), 'm' || code // 4,
    concat(code // 4 % 5 + 8, '.', skewed(person, 12, 4 + day), '.', code // 4 % 97, 'b'))
FROM (
    SELECT *, skewed(person + if(dice(person, 13, 20) = 0, day * ${subscribers}, 0), 14, codes() // 10) AS code
    FROM (SELECT i, i * 2 + day AS roll, dice(roll, 15, 100) AS kind,
              (i // each * [1000003, 1500007, 2750159, 7368787, 15485863][i % each + 1] + roll % (2 * each) * 1234567)
                  % ${subscribers} AS person
          FROM range(${subscribers} * each) t(i))
    WHERE kind >= low AND kind < high);

COPY (FROM events(0, 2, 0, 18)) TO '${folder}/input/TMD_HcsRcsDwh_host1_20201006.csv' (HEADER false);
COPY (FROM events(0, 2, 18, 35)) TO '${folder}/input/TMD_HcsRcsDwh_host2_20201006.csv' (HEADER false);
COPY (FROM events(0, 2, 35, 100)) TO '${folder}/input/TMD_RegAsDwh_Aggregate_20201006.csv' (HEADER false);
COPY (FROM events(1, 5, 0, 18)) TO '${folder}/input/TMD_HcsRcsDwh_host1_20201007.csv' (HEADER false);
COPY (FROM events(1, 5, 18, 35)) TO '${folder}/input/TMD_HcsRcsDwh_host2_20201007.csv' (HEADER false);
COPY (FROM events(1, 5, 35, 100)) TO '${folder}/input/TMD_RegAsDwh_Aggregate_20201007.csv' (HEADER false);
