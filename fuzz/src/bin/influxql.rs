#![no_main]

use tidemill_fuzz::agents::INFLUXQL;

libfuzzer_sys::fuzz_target!(init: INFLUXQL.sow(), |input| (INFLUXQL.check)(input));
