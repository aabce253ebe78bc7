#![no_main]

use tidemill_fuzz::node::INGEST;

libfuzzer_sys::fuzz_target!(init: INGEST.sow(), |input| (INGEST.check)(input));
