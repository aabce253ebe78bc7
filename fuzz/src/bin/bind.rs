#![no_main]

use tidemill_fuzz::websocket::BIND;

libfuzzer_sys::fuzz_target!(init: BIND.sow(), |input| (BIND.check)(input));
