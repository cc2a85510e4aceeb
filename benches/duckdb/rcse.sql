-- The regime `events` for 2020-10-07, from the events, TAC table and files of codes in ${folder} and the dimensions in
-- ${stage}, to ${out}.
--
-- It does only what the generated files need, and so less than Systole: it encodes nothing, takes times as integers
-- without checking them, has no rule for equal times, and keeps no dead letters.

SET preserve_insertion_order = false;
SET temp_directory = '${out}/_spill';

CREATE MACRO old(name) AS TABLE
FROM read_parquet('${stage}/cptm_ta_d_rcse_' || name || '/date=2020-10-06/*.parquet', hive_partitioning = false);
CREATE MACRO codes(name, type) AS TABLE
FROM read_csv('${folder}/' || name || '_encoded.csv', columns = {code: 'VARCHAR', value: type}, auto_detect = false);

CREATE TABLE tac AS
FROM (FROM '${folder}/tac/*/*.parquet' WHERE tac_code IS NOT NULL AND id IS NOT NULL AND valid_to IS NOT NULL
      QUALIFY row_number() OVER (PARTITION BY tac_code ORDER BY load_date DESC, valid_to DESC, id DESC) = 1)
WHERE valid_to >= DATE '4712-12-31';

-- What `terminalD` makes of the terminals.
CREATE TABLE linked AS
WITH usable AS (FROM tac WHERE status = 'ACTIVE' OR status LIKE 'NO%INFO'),
    links AS (
        SELECT tac_code AS code, id FROM usable
        UNION ALL
        SELECT prefix, any_value(id)
        FROM (SELECT DISTINCT tac_code[:6] AS prefix, id, manufacturer, model FROM usable)
        ANTI JOIN usable ON prefix = tac_code GROUP BY ALL HAVING count(*) = 1)
SELECT DISTINCT o.* REPLACE (if(id IS NULL, tac_code, NULL) AS tac_code, if(tac_code IS NULL, terminal_id, id) AS terminal_id)
FROM old('terminal') o LEFT JOIN links ON tac_code = code;

CREATE VIEW lines AS
FROM read_csv('${folder}/input/TMD_*20201007*', delim = '|', escape = '\', header = false, auto_detect = false,
    ignore_errors = true, columns = {
        time: 'BIGINT', msisdn: 'BIGINT', imsi: 'VARCHAR', kind: 'VARCHAR', subscribed: 'INTEGER', active: 'INTEGER',
        terms: 'INTEGER', imei: 'VARCHAR', version: 'VARCHAR', vendor: 'VARCHAR', release: 'VARCHAR', maker: 'VARCHAR',
        model: 'VARCHAR', software: 'VARCHAR'});

-- A semi-join with the latest times measures faster than row_number() or arg_max().
CREATE TABLE kept AS
WITH parsed AS MATERIALIZED (FROM lines)
SELECT time, msisdn, imsi, kind, subscribed, active, terms, if(length(imei) > 8, trim(imei)[:8], imei) AS code, version,
    upper(vendor) AS vendor, upper(release) AS release, upper(maker) AS maker, upper(model) AS model,
    upper(software) AS software
FROM parsed SEMI JOIN (SELECT msisdn, kind, max(time) AS time FROM parsed GROUP BY ALL) USING (msisdn, kind, time);

-- Terminals are looked up once for each distinct description, and not for each event.
CREATE TABLE devices AS
SELECT d.*, tac.id AS number
FROM (SELECT code, maker, model, bool_or(kind = 'DM') AS configured FROM kept GROUP BY ALL) d LEFT JOIN tac ON code = tac_code;

CREATE MACRO find(terminals) AS TABLE
WITH t AS (FROM query_table(terminals))
SELECT d.*, coalesce(a.id, b.id, c.id) AS id, a.id IS NULL AND b.id IS NULL AND c.bare AS bare
FROM devices d
LEFT JOIN (SELECT terminal_id, max(rcse_terminal_id) AS id FROM t GROUP BY ALL) a ON number = terminal_id
LEFT JOIN (SELECT tac_code, max(rcse_terminal_id) AS id FROM t GROUP BY ALL) b ON code = tac_code
LEFT JOIN (SELECT rcse_terminal_vendor_sdesc, rcse_terminal_model_sdesc, max(rcse_terminal_id) AS id,
               arg_max(tac_code IS NULL AND terminal_id IS NULL, rcse_terminal_id) AS bare
           FROM t GROUP BY ALL) c ON maker = rcse_terminal_vendor_sdesc AND model = rcse_terminal_model_sdesc;
CREATE TABLE before AS FROM find('linked') WHERE configured;

CREATE TABLE terminal AS
SELECT l.* REPLACE (coalesce(code, tac_code) AS tac_code)
FROM linked l LEFT JOIN (SELECT DISTINCT id, code FROM before WHERE bare AND code IS NOT NULL) ON rcse_terminal_id = id
UNION ALL
SELECT sha256(concat(code, number, maker, maker, model, model)), code, number, maker, maker, model, model
FROM (SELECT NULL AS code, id AS number, arg_max(manufacturer, tac_code) AS maker, arg_max(model, tac_code) AS model
      FROM tac WHERE id IN (SELECT number FROM before WHERE id IS NULL) GROUP BY id
      UNION ALL
      SELECT code, NULL, maker, model FROM before
      WHERE id IS NULL AND number IS NULL AND (code IS NOT NULL OR maker || model IS NOT NULL));

CREATE TABLE client AS
FROM old('client') UNION ALL
SELECT sha256(vendor || vendor || release || release), vendor, vendor, release, release
FROM (SELECT DISTINCT vendor, release FROM kept WHERE kind = 'DM' AND vendor IS NOT NULL AND release IS NOT NULL)
ANTI JOIN old('client') ON vendor = rcse_client_vendor_sdesc AND release = rcse_client_version_sdesc;

CREATE TABLE terminal_sw AS
FROM old('terminal_sw') UNION ALL
SELECT sha256(software), software FROM (SELECT DISTINCT software FROM kept WHERE kind = 'DM' AND software IS NOT NULL)
ANTI JOIN old('terminal_sw') ON software = rcse_terminal_sw_desc;

CREATE TABLE terminal_ids AS
SELECT a.code, a.maker, a.model, coalesce(b.id, a.id) AS dm_id, a.id AS other_id
FROM find('terminal') a LEFT JOIN before b
    ON a.code IS NOT DISTINCT FROM b.code AND a.maker IS NOT DISTINCT FROM b.maker AND a.model IS NOT DISTINCT FROM b.model;

CREATE TABLE msisdns AS FROM codes('msisdn', 'BIGINT');
CREATE TABLE imsis AS FROM codes('imsi', 'VARCHAR');

CREATE MACRO facts(is_dm) AS TABLE
SELECT make_date(time // 10000000000, time // 100000000 % 100, time // 1000000 % 100) AS date_id, 'TMD' AS natco_code,
    msisdns.code AS msisdn, imsis.code AS imsi, kind AS rcse_event_type, subscribed AS rcse_subscribed_status_id,
    active AS rcse_active_status_id, terms AS rcse_tc_status_id, k.code AS tac_code, version AS rcse_version,
    rcse_client_id, if(is_dm, dm_id, other_id) AS rcse_terminal_id, rcse_terminal_sw_id
FROM kept k
LEFT JOIN msisdns ON k.msisdn = msisdns.value
LEFT JOIN imsis ON k.imsi = imsis.value
LEFT JOIN client ON vendor = rcse_client_vendor_sdesc AND release = rcse_client_version_sdesc
LEFT JOIN terminal_sw ON software = rcse_terminal_sw_desc
LEFT JOIN terminal_ids t
    ON k.code IS NOT DISTINCT FROM t.code AND k.maker IS NOT DISTINCT FROM t.maker AND k.model IS NOT DISTINCT FROM t.model
WHERE (kind = 'DM') = is_dm;

COPY client TO '${out}/client.parquet';
COPY terminal TO '${out}/terminal.parquet';
COPY terminal_sw TO '${out}/terminal_sw.parquet';
COPY (FROM facts(true)) TO '${out}/dm.parquet';
COPY (FROM facts(false)) TO '${out}/reg_der.parquet';
