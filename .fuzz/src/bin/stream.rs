#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    varvefs_fuzz::stream::run(input);
});
