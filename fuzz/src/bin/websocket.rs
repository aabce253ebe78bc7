#![no_main]

use tidemill_fuzz::websocket::WEBSOCKET;

libfuzzer_sys::fuzz_target!(init: WEBSOCKET.sow(), |input| (WEBSOCKET.check)(input));
