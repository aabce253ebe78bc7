//! TSBS's queries of the IoT workload, in the shapes that it gives them for TDengine.

use fastrand::Rng;

use super::asker::Language;
use super::scope::{HOUR, MINUTE, Scope};
use crate::workload::iot::FLEETS;
use crate::workload::one_of;

pub const NAMES: [&str; 13] = [
    "single-last-loc",
    "last-loc",
    "low-fuel",
    "high-load",
    "stationary-trucks",
    "long-driving-sessions",
    "long-daily-sessions",
    "avg-vs-projected-fuel-consumption",
    "avg-daily-driving-duration",
    "avg-daily-driving-session",
    "avg-load",
    "daily-activity",
    "breakdown-frequency",
];

pub fn statement(name: &str, scope: &Scope, rng: &mut Rng) -> Option<String> {
    if scope.language != Language::Sql {
        return None;
    }
    let (key, fleet) = (&scope.key, format!("fleet = '{}'", one_of(&FLEETS, rng)));
    let truck = scope.hosts.table_name(scope.some_tables(1, rng)[0]);
    let mut speeds = |seconds| {
        format!(
            "SELECT _wstart AS ts,name,driver,avg(velocity) AS speed FROM readings WHERE {fleet} AND {} \
             PARTITION BY name,driver INTERVAL(10m)",
            scope.during(&scope.window(seconds, rng))
        )
    };
    let long_drivers = |speeds: String, periods: u32| {
        format!("SELECT name,driver FROM ({speeds}) WHERE speed > 1 GROUP BY name,driver HAVING count(*) > {periods}")
    };
    Some(match name {
        "single-last-loc" => format!(
            "SELECT last_row({key}),last_row(latitude),last_row(longitude) FROM readings WHERE name IN ('{truck}') \
             GROUP BY name"
        ),
        "last-loc" => format!(
            "SELECT last_row({key}),name,driver,latitude,longitude FROM readings WHERE {fleet} AND name IS NOT NULL \
             PARTITION BY name,driver"
        ),
        "low-fuel" => format!(
            "SELECT last_row({key}),name,driver,fuel_state FROM diagnostics WHERE fuel_state <= 0.1 AND {fleet} \
             AND name IS NOT NULL GROUP BY name,driver"
        ),
        "high-load" => format!(
            "SELECT ts,name,driver,current_load,load_capacity FROM (SELECT last_row({key}) AS ts,name,driver,\
             current_load,load_capacity FROM diagnostics WHERE {fleet} PARTITION BY name,driver) \
             WHERE current_load >= 0.9 * load_capacity"
        ),
        "stationary-trucks" => format!("SELECT name,driver FROM ({} LIMIT 1) WHERE speed < 1", speeds(10 * MINUTE)),
        "long-driving-sessions" => long_drivers(speeds(4 * HOUR), 22),
        "long-daily-sessions" => long_drivers(speeds(24 * HOUR), 60),
        "avg-vs-projected-fuel-consumption" => FUEL_CONSUMPTION.to_owned(),
        "avg-daily-driving-duration" => DRIVING_DURATION.to_owned(),
        "avg-daily-driving-session" => DRIVING_SESSION.to_owned(),
        "avg-load" => LOAD.to_owned(),
        "daily-activity" => ACTIVITY.to_owned(),
        "breakdown-frequency" => BREAKDOWNS.to_owned(),
        _ => return None,
    })
}

const FUEL_CONSUMPTION: &str = "\
    SELECT avg(fuel_consumption) AS actual,avg(nominal_fuel_consumption) AS nominal_fuel_consumption FROM readings \
    WHERE velocity > 1 GROUP BY fleet";

const DRIVING_DURATION: &str = "\
    SELECT fleet,name,driver,avg(hours) FROM (\
        SELECT _wstart AS ts,fleet,name,driver,count(speed)/6 AS hours FROM (\
            SELECT _wstart AS ts,fleet,tbname,name,driver,avg(velocity) AS speed FROM readings \
            PARTITION BY fleet,tbname,name,driver INTERVAL(10m)\
        ) WHERE speed > 1 PARTITION BY fleet,name,driver INTERVAL(1d)\
    ) PARTITION BY fleet,name,driver";

const DRIVING_SESSION: &str = "\
    SELECT _wstart AS ts,name,avg(lasted) FROM (\
        SELECT ts,name,lasted FROM (\
            SELECT ts,name,diff(switched) AS turn,diff(cast(ts AS BIGINT)) AS lasted FROM (\
                SELECT ts,name,switched FROM (\
                    SELECT ts,name,diff(drives) AS switched FROM (\
                        SELECT _wstart AS ts,name,cast(cast(floor(avg(velocity)/5) AS BOOL) AS INT) AS drives \
                        FROM readings WHERE name IS NOT NULL PARTITION BY name INTERVAL(10m)\
                    ) PARTITION BY name\
                ) WHERE switched != 0 ORDER BY ts\
            ) PARTITION BY name ORDER BY ts\
        ) WHERE turn = -2 ORDER BY ts\
    ) PARTITION BY name INTERVAL(1d)";

const LOAD: &str = "\
    SELECT fleet,model,load_capacity,avg(mean_load/load_capacity) FROM (\
        SELECT fleet,model,tbname,load_capacity,avg(current_load) AS mean_load FROM diagnostics \
        WHERE name IS NOT NULL PARTITION BY fleet,model,tbname,load_capacity\
    ) PARTITION BY fleet,model,load_capacity";

const ACTIVITY: &str = "\
    SELECT _wstart AS ts,model,fleet,count(mean_status)/144 FROM (\
        SELECT _wstart AS ts1,model,fleet,avg(status) AS mean_status FROM diagnostics \
        PARTITION BY model,fleet,tbname INTERVAL(10m)\
    ) WHERE mean_status < 1 PARTITION BY model,fleet INTERVAL(1d)";

const BREAKDOWNS: &str = "\
    SELECT model,count(switched) FROM (\
        SELECT _rowts,model,diff(broken) AS switched FROM (\
            SELECT ts,model,truck,cast(cast(floor(2*faulty) AS BOOL) AS INT) AS broken FROM (\
                SELECT _wstart AS ts,model,tbname AS truck,\
                sum(cast(cast(status AS BOOL) AS INT))/count(cast(cast(status AS BOOL) AS INT)) AS faulty \
                FROM diagnostics PARTITION BY tbname,model INTERVAL(10m)\
            ) ORDER BY ts\
        ) PARTITION BY truck,model\
    ) WHERE switched = 1 PARTITION BY model";
