//! The web console's files.
//!
//! Invariant: they are the same for everybody and hold no data. The page asks `/rest/sql` for all that it shows, with
//! its user's own rights.

/// The page runs only its own scripts, talks only to its own node, and cannot be framed. Trusted Types without a policy
/// make the browser refuse every way of turning a string into markup.
pub const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

pub struct File {
    pub content_type: &'static str,
    pub text: &'static str,
}

/// The file at a path, given as its segments.
pub fn find(path: &[&str]) -> Option<File> {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    let (content_type, text) = match path {
        [""] => ("text/html; charset=utf-8", include_str!("../page/index.html")),
        ["console", "style.css"] => ("text/css; charset=utf-8", include_str!("../page/style.css")),
        ["console", "icon.svg"] => ("image/svg+xml", include_str!("../page/icon.svg")),
        ["console", "chart.umd.js"] => (SCRIPT, include_str!(concat!(env!("OUT_DIR"), "/chart.umd.js"))),
        ["console", "api.js"] => (SCRIPT, include_str!("../page/api.js")),
        ["console", "chart.js"] => (SCRIPT, include_str!("../page/chart.js")),
        ["console", "dom.js"] => (SCRIPT, include_str!("../page/dom.js")),
        ["console", "editor.js"] => (SCRIPT, include_str!("../page/editor.js")),
        ["console", "health.js"] => (SCRIPT, include_str!("../page/health.js")),
        ["console", "main.js"] => (SCRIPT, include_str!("../page/main.js")),
        ["console", "results.js"] => (SCRIPT, include_str!("../page/results.js")),
        ["console", "tree.js"] => (SCRIPT, include_str!("../page/tree.js")),
        _ => return None,
    };
    Some(File { content_type, text })
}
