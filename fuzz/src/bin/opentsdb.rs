#![no_main]

use tidemill_fuzz::agents::OPENTSDB;

libfuzzer_sys::fuzz_target!(init: OPENTSDB.sow(), |input| (OPENTSDB.check)(input));
