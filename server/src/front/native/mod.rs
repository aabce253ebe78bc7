//! The server's side of the native protocol.
//!
//! Invariant: requests are answered one at a time, in order. A client that is cut off for a fault is told why.

mod placement;
mod statement;
mod wire;

use std::rc::Rc;

use futures_lite::{AsyncWriteExt, FutureExt};
use tidemill_core::frame::{self, Frame, unarchive};
use tidemill_core::runtime::{Socket, timeout};
use tidemill_core::{Error, Precision, Result, bail, error};
use tidemill_net::credentials::Credentials;
use tidemill_net::native::{
    self, Affected, ArchivedLines, ArchivedRequest, Insert, Login, RefusedLine, Reply, Request, Welcome, Written,
};
use tidemill_sql::{ColumnInsert, Session, TableRows};

use self::statement::run_sql;
use self::wire::{Ending, Wire, not_logged_in};
use super::consumer::native::Subscription;
use super::queries::{STATEMENT_BYTES_MAX, statement_too_long};
use super::{Connection, Front, User, login};
use crate::backup::Errand;
use crate::ingest::{Format, WriteOptions};

pub async fn serve(front: &Front, connection: &Rc<Connection>, socket: Box<dyn Socket>) {
    let mut wire = Wire::new(front, connection, socket);
    let opening =
        async { timeout(front.clock.as_ref(), front.patience().stall, wire.read_header()).await.and_then(Result::ok) };
    if connection.interruption().or(opening).await.is_none() {
        return;
    }
    if frame::is_of_kind(&wire.header, frame::Kind::PeerHandshake) {
        return (front.peer_door)(wire.socket, wire.header, connection.peer).await;
    }
    let (mut subscription, mut errand) = (Subscription::default(), Errand::default());
    let ending = converse(&mut wire, &mut subscription, &mut errand).await;
    subscription.end().await;
    errand.close().await;
    if let Err(Ending::Refused(error)) = ending {
        turn_away(front, wire.socket, error).await;
    }
}

/// Says why the connection ends, and ends it.
pub async fn turn_away(front: &Front, mut socket: Box<dyn Socket>, error: Error) {
    let frame = Frame::new(&Reply::Failed(error.into()));
    timeout(front.clock.as_ref(), front.patience().stall, socket.write_all(frame.as_bytes())).await;
    front.connections.linger(socket.as_mut()).await;
}

async fn converse(wire: &mut Wire<'_>, subscription: &mut Subscription, errand: &mut Errand) -> Result<(), Ending> {
    let (user, mut session) = welcome(wire).await?;
    while let Some(received) = wire.next_request(native::REQUEST_BYTES_MAX).or(subscription.attend()).await? {
        let reply = match received {
            Err(error) => Err(error),
            Ok((frame, _memory)) => match frame.get() {
                ArchivedRequest::Login(_) => Err(error!(INVALID_OPERATION, "this connection has logged in already")),
                ArchivedRequest::Sql(statement) if statement.sql.len() > STATEMENT_BYTES_MAX => {
                    Err(statement_too_long())
                }
                ArchivedRequest::Sql(statement) => {
                    session = run_sql(wire, session, statement.sql.to_string()).await?;
                    continue;
                }
                ArchivedRequest::Insert(insert) => {
                    let insert = unarchive(insert.get());
                    drop(frame);
                    insert_columns(&mut session, insert).await
                }
                ArchivedRequest::Locate(locate) => placement::locate(&session, locate.database.as_deref()).await,
                ArchivedRequest::InsertAtLeader(insert) => {
                    let insert: Insert = unarchive(insert.get());
                    drop(frame);
                    match placement::is_leader_of_all(&session, &insert).await {
                        true => insert_columns(&mut session, insert).await,
                        false => placement::locate(&session, insert.database.as_deref()).await,
                    }
                }
                ArchivedRequest::WriteLines(lines) => write_lines(wire.front, &user, lines).await,
                ArchivedRequest::Consume(call) => {
                    subscription.answer(&session, &wire.front.clock, unarchive(call.get())).await
                }
                ArchivedRequest::Backup(call) => {
                    let answer = Box::pin(errand.answer(&wire.front.shard, &session, unarchive(call.get())));
                    answer.await.map(|answer| Reply::Backup(answer.into()))
                }
                // It crossed the end of its statement.
                ArchivedRequest::Cancel => continue,
            },
        };
        wire.reply(&reply.unwrap_or_else(|error| Reply::Failed(error.into()))).await?;
    }
    Ok(())
}

async fn welcome(wire: &mut Wire<'_>) -> Result<(User, Session), Ending> {
    let (front, connection) = (wire.front, wire.connection);
    let first = timeout(front.clock.as_ref(), front.patience().stall, wire.next_request(native::LOGIN_BYTES_MAX)).await;
    let (frame, _memory) = first.transpose()?.flatten().ok_or(Ending::Gone)??;
    let Request::Login(login) = frame.to_message() else { return Err(not_logged_in().into()) };
    let Login { version, user, password, database, zone } = *login;
    if version == 0 {
        bail!(BAD_MESSAGE, "the protocol's versions start at 1");
    }
    let user = front.log_in(Credentials { user, password }, connection).await?;
    let mut session = front.session(user.clone(), connection);
    if let Some(name) = zone {
        session.zone = native::find_zone(&name)?;
    }
    if let Some(name) = database {
        login::select_database(&mut session, &name).await?;
    }
    let (version, server_version) = (version.min(native::PROTOCOL_VERSION), env!("CARGO_PKG_VERSION").to_owned());
    wire.reply(&Reply::Welcome(Welcome { version, server_version, connection: connection.id }.into())).await?;
    Ok((user, session))
}

async fn insert_columns(session: &mut Session, insert: Insert) -> Result<Reply> {
    insert.check_shape()?;
    let Insert { database, supertable, columns, tables, rows } = insert;
    let tables = tables.into_iter().map(|native::TableRows { name, tags, rows }| TableRows { name, tags, rows });
    let rows =
        session.insert_columns(ColumnInsert { database, supertable, columns, tables: tables.collect(), rows }).await?;
    Ok(Reply::Affected(Affected { rows, warnings: Vec::new(), database: session.database.clone(), zone: None }.into()))
}

async fn write_lines(front: &Front, user: &User, lines: &ArchivedLines) -> Result<Reply> {
    let options = WriteOptions {
        database: lines.database.to_string(),
        nanos_per_unit: unarchive::<Precision>(&lines.precision).nanos_per_tick(),
        ttl_days: lines.ttl_days.into(),
        table_name_key: lines.table_name_key.as_deref().map(str::to_owned),
    };
    let report = front.write_schemaless(user, Format::Line, options, &lines.text).await?;
    let first_refusals = report.refusals.into_iter().map(|(line, error)| RefusedLine { line, error }).collect();
    let written = Written { stored_lines: report.stored_lines, refused_lines: report.refused_lines, first_refusals };
    Ok(Reply::Written(written.into()))
}
