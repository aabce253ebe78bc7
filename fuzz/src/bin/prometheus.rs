#![no_main]

use tidemill_fuzz::agents::PROMETHEUS;

libfuzzer_sys::fuzz_target!(init: PROMETHEUS.sow(), |input| (PROMETHEUS.check)(input));
