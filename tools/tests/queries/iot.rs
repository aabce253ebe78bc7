//! The thirteen IoT queries of TSBS, in the forms that it sends to TDengine, over a fleet whose answers are plain.

use serde_json::{Value, json};

use crate::support::Server;
use crate::{database, sorted};

const START: i64 = 1_709_251_200_000;
const MINUTE: i64 = 60_000;
const DAY: &str = "2024-03-01T00:00:00.000Z";

/// A reading every five minutes for a day. Truck 0 drives at 60 in even hours and breaks down in odd ones, truck 1
/// stands still with a full load and an empty tank, and truck 2, of another fleet, always drives at 40.
fn fleet() -> Server {
    let server = database("iot", "");
    let tags = "name VARCHAR(30), fleet VARCHAR(30), driver VARCHAR(30), model VARCHAR(30), load_capacity DOUBLE, \
                nominal_fuel_consumption DOUBLE";
    let readings = "latitude DOUBLE, longitude DOUBLE, velocity DOUBLE, fuel_consumption DOUBLE";
    server.sql(&format!("CREATE STABLE iot.readings (ts TIMESTAMP, {readings}) TAGS ({tags})"));
    server.sql(&format!("CREATE STABLE iot.diagnostics (ts TIMESTAMP, fuel_state DOUBLE, current_load DOUBLE, status BIGINT) TAGS ({tags})"));
    let trucks =
        ["'East', 'Derek', 'F-150', 2000, 15", "'East', 'Trish', 'H-2', 1500, 12", "'West', 'Andy', 'F-150', 2000, 15"];
    for (truck, tags) in trucks.into_iter().enumerate() {
        let mut readings = format!("INSERT INTO r_truck_{truck} USING readings TAGS ('truck_{truck}', {tags}) VALUES");
        let mut diagnostics =
            format!("INSERT INTO d_truck_{truck} USING diagnostics TAGS ('truck_{truck}', {tags}) VALUES");
        for step in 0..288 {
            let (time, is_odd_hour) = (START + step * 5 * MINUTE, step / 12 % 2);
            let (velocity, fuel, load, status) =
                [(60 - 60 * is_odd_hour, 0.5, 1000, is_odd_hour), (0, 0.1, 1500, 0), (40, 0.9, 500, 0)][truck];
            readings += &format!(" ({time}, {truck}, {step}, {velocity}, {})", 20 + truck);
            diagnostics += &format!(" ({time}, {fuel}, {load}, {status})");
        }
        server.sql_in("iot", &readings);
        server.sql_in("iot", &diagnostics);
    }
    server
}

#[test]
fn the_tsbs_iot_queries_give_the_fleets_facts() {
    let server = fleet();
    let check = |sql: &str, wanted: Value| assert_eq!(sorted(server.sql_in("iot", sql)), wanted, "{sql}");
    let (last, range) =
        ("2024-03-01T23:55:00.000Z", |minutes| format!("ts >= {START} AND ts < {}", START + minutes * MINUTE));
    check(
        "SELECT last_row(ts),last_row(latitude),last_row(longitude) FROM readings WHERE name IN ('truck_2') GROUP BY name",
        json!([[last, 2, 287]]),
    );
    check(
        "SELECT last_row(ts),name,driver,latitude,longitude FROM readings WHERE fleet='East' and name IS NOT NULL partition BY name,driver",
        json!([[last, "truck_0", "Derek", 0, 287], [last, "truck_1", "Trish", 1, 287]]),
    );
    check(
        "SELECT last_row(ts),name,driver,fuel_state FROM diagnostics WHERE fuel_state <= 0.1 AND fleet = 'East' and name IS NOT NULL GROUP BY name,driver",
        json!([[last, "truck_1", "Trish", 0.1]]),
    );
    check(
        "SELECT ts,name,driver,current_load,load_capacity FROM (SELECT last_row(ts) as ts,name,driver,current_load,load_capacity \
         FROM diagnostics WHERE fleet = 'East' partition by name,driver) WHERE current_load>= (0.9 * load_capacity);",
        json!([[last, "truck_1", "Trish", 1500, 1500]]),
    );
    let speeds = |minutes, fleet| {
        format!(
            "SELECT _wstart as ts,name,driver,avg(velocity) as mean FROM readings WHERE fleet = {fleet} AND {} partition BY name,driver interval(10m)",
            range(minutes)
        )
    };
    check(
        &format!("SELECT name,driver FROM ({} LIMIT 1) WHERE mean < 1;", speeds(10, "'East'")),
        json!([["truck_1", "Trish"]]),
    );
    let long_drivers = |speeds, least| {
        format!("SELECT name,driver FROM({speeds}) WHERE mean > 1 GROUP BY name,driver having count(*) > {least}")
    };
    check(&long_drivers(speeds(240, "\"West\""), 22), json!([["truck_2", "Andy"]]));
    check(&long_drivers(speeds(1440, "'East'"), 60), json!([["truck_0", "Derek"]]));
    check(
        "select avg(fuel_consumption) as avg_fuel_consumption,avg(nominal_fuel_consumption) as nominal_fuel_consumption from readings where velocity > 1 group by fleet",
        json!([[20, 15], [22, 15]]),
    );
    check(
        "select fleet,name,driver,avg(hours_driven) as avg_daily_hours from(select _wstart as ts,fleet,name,driver,count(mv)/6 as hours_driven from \
         (select _wstart as ts,fleet,tbname,name,driver,avg(velocity) as mv from readings partition by fleet,tbname,name,driver interval(10m)) \
         where mv > 1 partition by fleet,name,driver interval(1d)) partition by fleet,name,driver ;",
        json!([["East", "truck_0", "Derek", 12], ["West", "truck_2", "Andy", 24]]),
    );
    check(
        " select _wstart as ts,name,avg(ela) from (select ts,name,ela from (SELECT ts,name, diff(difka) as dif, diff(cast(ts as bigint)) as ela \
         FROM (SELECT ts,name,difka FROM (SELECT ts,name,diff(mv) AS difka FROM (SELECT _wstart as ts,name,cast(cast(floor(avg(velocity)/5) as bool) as int) AS mv \
         FROM readings WHERE name is not null partition by name interval(10m)) partition BY name) WHERE difka!=0 order by ts) partition BY name order by ts) \
         WHERE dif = -2 order by ts) partition BY name interval(1d);",
        json!([[DAY, "truck_0", 3_600_000]]),
    );
    check(
        "SELECT fleet,model,load_capacity,avg(ml/load_capacity) FROM(SELECT fleet, model,tbname,load_capacity ,avg(current_load) AS ml FROM diagnostics \
         where name is not null partition BY fleet, model,tbname,load_capacity) partition BY fleet, model,load_capacity",
        json!([["East", "F-150", 2000, 0.5], ["East", "H-2", 1500, 1], ["West", "F-150", 2000, 0.25]]),
    );
    check(
        "SELECT _wstart as ts,model,fleet,count(ms1)/144 FROM (SELECT _wstart as ts1,model, fleet,avg(status) AS ms1 FROM diagnostics \
         partition by model, fleet,tbname interval(10m)) WHERE ms1<1 partition by model, fleet interval(1d)",
        json!([[DAY, "F-150", "East", 0.5], [DAY, "F-150", "West", 1], [DAY, "H-2", "East", 1]]),
    );
    check(
        "SELECT model,count(state_changed) FROM (SELECT _rowts,model,diff(broken_down) AS state_changed FROM (SELECT ts,model,tb,cast(cast(floor(2*(nzs)) as bool) as int) AS broken_down \
         FROM (SELECT _wstart as ts,model,tbname as tb, sum(cast(cast(status as bool) as int))/count(cast(cast(status as bool) as int)) AS nzs FROM diagnostics \
         partition BY tbname,model interval(10m))order by ts) partition BY tb,model ) WHERE state_changed = 1 partition BY model",
        json!([["F-150", 12]]),
    );
}
