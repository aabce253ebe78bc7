//! Replies: whole ones with a Content-Length, and streamed ones in chunks.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use flume::r#async::RecvStream;
use futures_lite::StreamExt;
use hyper::StatusCode;
use hyper::body::{Frame, SizeHint};
use hyper::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE};
use tidemill_core::runtime::Task;
use tidemill_core::{Code, Error};

use super::Progress;

pub const RETRY_AFTER_SECONDS: u32 = 1;

pub type Reply = hyper::Response<Body>;

/// Why a request failed. Each route spells it in its own way.
pub struct Refusal {
    /// `None` leaves the status to the route.
    pub status: Option<StatusCode>,
    pub error: Error,
}

impl Refusal {
    pub fn new(status: StatusCode, error: Error) -> Self {
        Self { status: Some(status), error }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { status: error.is_retryable().then_some(StatusCode::SERVICE_UNAVAILABLE), error }
    }
}

/// The status of an error that is about who the client is, or what it may do.
pub fn access_status(error: &Error) -> Option<StatusCode> {
    match error.code {
        Code::NO_SUCH_USER | Code::LOGIN_REFUSED => Some(StatusCode::UNAUTHORIZED),
        Code::NOT_PERMITTED => Some(StatusCode::FORBIDDEN),
        _ => None,
    }
}

/// A part of a reply that another task is producing.
pub enum Piece {
    More(Vec<u8>),
    Last(Vec<u8>),
}

pub enum Body {
    Whole(Bytes),
    /// Pieces that stop before the last one break the connection, so that the reply cannot pass for whole.
    Stream {
        first: Option<Vec<u8>>,
        rest: RecvStream<'static, Piece>,
        progress: Rc<Progress>,
        _producer: Task<Option<Error>>,
    },
}

impl Body {
    pub fn whole(bytes: impl Into<Bytes>) -> Self {
        Self::Whole(bytes.into())
    }

    /// Waits for the first piece. A producer that sends none must give the reason.
    pub async fn produced(
        pieces: flume::Receiver<Piece>,
        producer: Task<Option<Error>>,
        progress: &Rc<Progress>,
    ) -> Result<Self, Error> {
        match pieces.recv_async().await {
            Ok(Piece::Last(bytes)) => Ok(Self::whole(bytes)),
            Ok(Piece::More(bytes)) => {
                let (first, rest) = (Some(bytes), pieces.into_stream());
                Ok(Self::Stream { first, rest, progress: progress.clone(), _producer: producer })
            }
            Err(_) => Err(producer.await.expect("a producer without a reply has an error")),
        }
    }

    pub fn is_stream(&self) -> bool {
        matches!(self, Self::Stream { .. })
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let bytes = match &mut *self {
            Self::Whole(bytes) if bytes.is_empty() => return Poll::Ready(None),
            Self::Whole(bytes) => std::mem::take(bytes),
            Self::Stream { first, rest, progress, .. } => match first.take() {
                Some(bytes) => bytes.into(),
                None => match ready!(rest.poll_next(context)) {
                    Some(Piece::More(bytes)) => bytes.into(),
                    Some(Piece::Last(bytes)) => {
                        progress.answering.set(false);
                        *self = Self::Whole(Bytes::new());
                        bytes.into()
                    }
                    // An error here would make hyper drop what it has buffered, which says what went wrong. It
                    // flushes next, and the transport hangs up after that.
                    None => {
                        progress.broken.set(true);
                        return Poll::Pending;
                    }
                },
            },
        };
        Poll::Ready(Some(Ok(Frame::data(bytes))))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream { .. } => SizeHint::default(),
        }
    }
}

pub fn empty(status: StatusCode) -> Reply {
    let mut reply = Reply::new(Body::Whole(Bytes::new()));
    *reply.status_mut() = status;
    match status {
        StatusCode::SERVICE_UNAVAILABLE => reply.headers_mut().insert(RETRY_AFTER, RETRY_AFTER_SECONDS.into()),
        StatusCode::UNAUTHORIZED => {
            reply.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"Tidemill\""))
        }
        _ => None,
    };
    reply
}

pub fn json(status: StatusCode, body: Body) -> Reply {
    typed(status, "application/json; charset=utf-8", body)
}

pub fn text(text: String) -> Reply {
    typed(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", Body::whole(text))
}

fn typed(status: StatusCode, content_type: &'static str, body: Body) -> Reply {
    let mut reply = empty(status).map(|_| body);
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply
}
