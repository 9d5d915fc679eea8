// SPDX-License-Identifier: GPL-2.0

//! Progress of long operations, on standard error.

use indicatif::{ProgressBar, ProgressStyle};

/// Makes a progress bar that counts up to `bytes`. The bar is drawn only if standard error is a
/// terminal.
pub fn bar(title: String, bytes: u64) -> ProgressBar {
    let template = "{msg} {wide_bar} {binary_bytes}/{binary_total_bytes}, {eta} left";
    let style = ProgressStyle::with_template(template).expect("the template is well-formed");
    ProgressBar::new(bytes)
        .with_style(style)
        .with_message(title)
}
