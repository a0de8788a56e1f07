//! The client for one bucket: its settings, and what its errors mean.

use std::error::Error as _;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::client::HttpError;
use object_store::{BackoffConfig, ClientOptions, HeaderMap, HeaderValue, RetryConfig};
use tokio::runtime::Runtime;

use super::profiles;
use crate::archive::dumps::remote::retries::{self, Failure, Retries};
use crate::archive::dumps::{Variables, variable};
use crate::{Error, Result};

/// The library retries a request for this long if the server is busy or away. It does not tell the
/// status of an answer, so a failure that took it this long is known to be of that kind.
const LIBRARY_RETRY_TIME: Duration = Duration::from_secs(2);

pub(super) struct Client {
    pub store: AmazonS3,
    /// Whether the server is to be sent conditions with a write.
    pub has_conditions: bool,
    builder: AmazonS3Builder,
    options: ClientOptions,
    runtime: Runtime,
}

pub(super) fn unusable(error: impl std::fmt::Display) -> Error {
    Error::invalid(format!("cannot use that bucket: {error}"))
}

/// Whether the endpoint is spoken to without TLS.
fn is_plain_http(builder: &AmazonS3Builder) -> Result<bool> {
    let endpoint = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint]
        .iter()
        .find_map(|key| builder.get_config_value(key));
    let Some(endpoint) = endpoint else {
        return Ok(false);
    };

    match reqwest::Url::parse(&endpoint) {
        Ok(url) if ["http", "https"].contains(&url.scheme()) => Ok(url.scheme() == "http"),
        _ => Err(Error::invalid(
            "AWS_ENDPOINT_URL must start with http:// or https://",
        )),
    }
}

/// Refuses the settings that cannot go into a request, on which the library would panic.
fn require_plain_settings(builder: &AmazonS3Builder) -> Result<()> {
    for (key, name) in [
        (AmazonS3ConfigKey::AccessKeyId, "AWS_ACCESS_KEY_ID"),
        (AmazonS3ConfigKey::Token, "AWS_SESSION_TOKEN"),
        (AmazonS3ConfigKey::Region, "AWS_REGION"),
        (AmazonS3ConfigKey::Endpoint, "AWS_ENDPOINT_URL"),
        (AmazonS3ConfigKey::S3Endpoint, "AWS_ENDPOINT_URL_S3"),
    ] {
        let value = builder.get_config_value(&key).unwrap_or_default();
        let may_have_spaces = key == AmazonS3ConfigKey::AccessKeyId;
        let is_plain = |byte: u8| byte.is_ascii_graphic() || byte == b' ' && may_have_spaces;
        if !value.bytes().all(is_plain) {
            return Err(Error::invalid(format!(
                "{name}, or its setting in the AWS profile, has a line end, a space or a letter \
                 that is not ASCII; type it again"
            )));
        }
    }
    Ok(())
}

/// An error in one line. Of the server's answer it has only the code and the message, since the
/// rest can repeat the request with its session token.
fn describe(error: &object_store::Error) -> String {
    let text = error.to_string().replace('\n', " ");
    let element = |name: &str| {
        let (_, rest) = text.split_once(&format!("<{name}>"))?;
        Some(rest.split_once('<')?.0)
    };
    match element("Code") {
        Some(code) => {
            let message = element("Message").unwrap_or("no reason is given");
            format!("the server says {code}: {message}")
        }
        None => text,
    }
}

fn is_of_network(error: &object_store::Error) -> bool {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.any(|cause| cause.is::<HttpError>())
}

fn classify(error: &object_store::Error, took: Duration) -> Failure {
    use object_store::Error as Library;
    let kind = match error {
        Library::NotFound { .. } => ErrorKind::NotFound,
        Library::AlreadyExists { .. } | Library::Precondition { .. } => ErrorKind::AlreadyExists,
        Library::PermissionDenied { .. } | Library::Unauthenticated { .. } => {
            ErrorKind::PermissionDenied
        }
        _ if took >= LIBRARY_RETRY_TIME || is_of_network(error) => {
            return Failure::Passing(io::Error::other(describe(error)));
        }
        _ => ErrorKind::Other,
    };
    Failure::Final(io::Error::new(kind, describe(error)))
}

impl Client {
    pub fn new(bucket: &str, variables: &Variables) -> Result<Self> {
        let variables = profiles::complete(variables)?;
        let mut builder = AmazonS3Builder::new();
        // The time that a request may take depends on its size, so the retries keep it.
        let mut options = ClientOptions::new().with_timeout_disabled();
        for (name, value) in variables.iter().filter(|(_, value)| !value.is_empty()) {
            match name.to_ascii_lowercase().parse() {
                Ok(AmazonS3ConfigKey::Client(key)) => options = options.with_config(key, value),
                Ok(key) => builder = builder.with_config(key, value),
                Err(_) => {}
            }
        }

        // Without both keys the library would go looking for credentials on the network.
        let keys = [
            AmazonS3ConfigKey::AccessKeyId,
            AmazonS3ConfigKey::SecretAccessKey,
        ];
        if keys
            .iter()
            .any(|key| builder.get_config_value(key).is_none())
        {
            return Err(Error::invalid(
                "an s3:// address needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
            ));
        }
        let options = options.with_allow_http(is_plain_http(&builder)?);
        require_plain_settings(&builder)?;

        // Installing fails only if the program has chosen a provider already.
        // The other provider has post-quantum key exchange, but needs a large C library built.
        #[allow(deprecated)]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let retry = RetryConfig {
            max_retries: usize::MAX,
            retry_timeout: LIBRARY_RETRY_TIME,
            backoff: BackoffConfig {
                max_backoff: Duration::from_secs(1),
                ..BackoffConfig::default()
            },
        };
        let builder = builder
            .with_bucket_name(bucket)
            .with_retry(retry)
            .with_disable_bulk_delete(true)
            .with_client_options(options.clone());

        Ok(Self {
            store: builder.clone().build().map_err(unusable)?,
            has_conditions: variable(&variables, "AWS_CONDITIONAL_PUT") != Some("disabled"),
            builder,
            options,
            runtime: retries::runtime().map_err(Error::device("start the S3 client"))?,
        })
    }

    /// A store that sends a condition with each request. The library has no other way to put one on
    /// the completion of an upload.
    pub fn store_with(&self, condition: &'static str, value: &str) -> io::Result<AmazonS3> {
        if !self.has_conditions {
            return Ok(self.store.clone());
        }
        let mut headers = HeaderMap::new();
        headers.insert(
            condition,
            HeaderValue::from_str(value).map_err(io::Error::other)?,
        );

        let options = self.options.clone().with_default_headers(headers);
        let builder = self.builder.clone().with_client_options(options);
        builder.build().map_err(io::Error::other)
    }

    /// Makes a request that moves about `moved_bytes`, as often as it takes.
    pub fn request<T>(
        &self,
        retries: &Retries,
        moved_bytes: u64,
        request: impl AsyncFn(&AmazonS3) -> object_store::Result<T>,
    ) -> io::Result<T> {
        retries.run(|| {
            let start = Instant::now();
            let answer = retries.wait(&self.runtime, moved_bytes, request(&self.store))?;
            answer.map_err(|error| classify(&error, start.elapsed()))
        })
    }
}
