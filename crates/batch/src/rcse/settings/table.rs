//! Every property of `rcse` and `encode`.

use systole_config::{Property, PropertyTable, section};

use crate::job::GENERAL;
use crate::rcse::tables::StageTable;

/// The start of the keys that `rcse.conf` has. In a property file or with -D it may be left out.
pub(super) const ROOT: &str = "config.";

section!(DAY, "The day", {
    FILE = Property::new("config.file", "HOCON file, as `-f FILE.conf` names it; else ./rcse.conf, if it exists");
    DATE = Property::new("config.processingDate", "the day, as yyyyMMdd");
    INPUT = Property::new("config.inputFilesPath", "glob of the day's event files");
    MAX_DATE = Property::new("config.maxDate", "the valid_to of TAC rows that are still open").default("47121231");
});

section!(ENCODING, "Encoding", {
    KEY =
        Property::new("config.encodingKey", "16, 32 or 48 hex digits; `rcse` without it reads files of codes").secret();
});

section!(STAGE, "Stage tables. The default of each is stagePath, and then the name given here", {
    STAGE_PATH = Property::new("config.stageFiles.stagePath", "start of the paths, with its closing /");
    TAC = Property::new("config.stageFiles.tacPath", "cptm_ta_d_tac.parquet");
    IMSI_CODES = Property::new("config.stageFiles.imsisEncodedPath", "imsi_encoded.csv");
    MSISDN_CODES = Property::new("config.stageFiles.msisdnsEncodedPath", "msisdn_encoded.csv");
    TERMINAL = Property::new("config.stageFiles.terminalPath", "cptm_ta_d_rcse_terminal");
    CLIENT = Property::new("config.stageFiles.clientPath", "cptm_ta_d_rcse_client");
    SOFTWARE = Property::new("config.stageFiles.terminalSWPath", "cptm_ta_d_rcse_terminal_sw");
    DM = Property::new("config.stageFiles.dmEventsFile", "cptm_ta_f_rcse_events.TMD.dm");
    REG_DER = Property::new("config.stageFiles.regDerEvents", "cptm_ta_f_rcse_events.TMD.reg_der");
    CONF = Property::new("config.stageFiles.confFile", "cptm_ta_f_rcse_conf.TMD");
    ACTIVE = Property::new("config.stageFiles.activeUsers", "cptm_ta_f_rcse_active_user.TMD");
    INIT_CONF = Property::new("config.stageFiles.initConf", "cptm_ta_x_rcse_init_conf.TMD");
    INIT_USER = Property::new("config.stageFiles.initUser", "cptm_ta_x_rcse_init_user.TMD");
    UAU = Property::new("config.stageFiles.uauFile", "cptm_ta_x_rcse_uau_d.TMD");
});

/// What stands for the processing date in the name of an output file.
pub(super) const DATE_MARK: &str = "<date>";

section!(OUTPUTS, "Output files. The default of each is outputPath, and then the name given here", {
    OUTPUT_PATH = Property::new("config.outputs.outputPath", "start of the paths, with its closing /");
    CLIENT_FILE = Property::new("config.outputs.client", "CPTM_TA_D_RCSE_CLIENT.csv");
    TERMINAL_FILE = Property::new("config.outputs.terminal", "CPTM_TA_D_RCSE_TERMINAL.csv");
    SOFTWARE_FILE = Property::new("config.outputs.terminalSW", "CPTM_TA_D_RCSE_TERMINAL_SW.csv");
    ACTIVE_FILE = Property::new("config.outputs.activeUsers", "CPTM_TA_F_RCSE_ACTIVE_USER_Daily_<date>.csv");
    UAU_FILE = Property::new("config.outputs.uauFile", "CPTM_TA_X_RCSE_UAU_D_Daily_<date>.csv");
    INIT_CONF_FILE = Property::new("config.outputs.initConf", "CPTM_TA_X_RCSE_INIT_CONF.csv");
    INIT_USER_FILE = Property::new("config.outputs.initUser", "CPTM_TA_X_RCSE_INIT_USER.csv");
});

/// Each path that others are derived from, and those others. The help of each is its name after that path.
pub(super) const DERIVED: [(Property, &[Property]); 2] =
    [(STAGE_PATH, STAGE.properties.split_at(1).1), (OUTPUT_PATH, OUTPUTS.properties.split_at(1).1)];

pub(super) const STAGE_TABLES: [(StageTable, Property); 10] = [
    (StageTable::Terminal, TERMINAL),
    (StageTable::Client, CLIENT),
    (StageTable::Software, SOFTWARE),
    (StageTable::Dm, DM),
    (StageTable::RegDer, REG_DER),
    (StageTable::Conf, CONF),
    (StageTable::Active, ACTIVE),
    (StageTable::InitConf, INIT_CONF),
    (StageTable::InitUser, INIT_USER),
    (StageTable::Uau, UAU),
];

pub(super) const OUTPUT_FILES: [(StageTable, Property); 7] = [
    (StageTable::Client, CLIENT_FILE),
    (StageTable::Terminal, TERMINAL_FILE),
    (StageTable::Software, SOFTWARE_FILE),
    (StageTable::Active, ACTIVE_FILE),
    (StageTable::Uau, UAU_FILE),
    (StageTable::InitConf, INIT_CONF_FILE),
    (StageTable::InitUser, INIT_USER_FILE),
];

const SPARK_ONLY: &[&str] = &["config.master", "config.dynamicAllocation", "spark.*"];

pub const RCSE: PropertyTable = PropertyTable {
    command: "rcse",
    default_groups: &["Rcse"],
    sections: &[DAY, ENCODING, STAGE, OUTPUTS, GENERAL],
    silent: &[],
    unused: &[],
    ignored: SPARK_ONLY,
};

/// It takes the settings of `rcse`, for their key.
pub const ENCODE: PropertyTable =
    PropertyTable { command: "encode", sections: &[ENCODING], silent: &[DAY, STAGE, OUTPUTS, GENERAL], ..RCSE };
