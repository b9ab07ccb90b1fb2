//! Times calls on a bare socket. A client library's own work would be added to both Check and Ping,
//! and bring their ratio nearer to one than the daemon deserves.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rbac_common::bus::{NAME, PATH};
use zbus::message::{Message, PrimaryHeader, Type};

use crate::Outcome;

struct Bus(BufReader<UnixStream>);

impl Bus {
    fn connect() -> Outcome<Self> {
        let mut socket = UnixStream::connect("/run/dbus/system_bus_socket")?;
        socket.write_all(b"\0AUTH EXTERNAL\r\nDATA\r\nBEGIN\r\n")?;
        let mut reader = BufReader::new(socket);
        let answer = (&mut reader).lines().nth(1).transpose()?;
        if !answer.is_some_and(|line| line.starts_with("OK ")) {
            return Err("the bus refused the connection".into());
        }
        let hello = Message::method_call("/org/freedesktop/DBus", "Hello");
        let hello = hello
            .destination("org.freedesktop.DBus")
            .interface("org.freedesktop.DBus");
        let mut bus = Self(reader);
        bus.exchange(&hello.build(&())?)?;
        Ok(bus)
    }

    fn exchange(&mut self, call: &Message) -> Outcome<(Message, f64)> {
        let start = Instant::now();
        self.0.get_mut().write_all(call.data())?;
        loop {
            let mut bytes = vec![0; 16];
            self.0.read_exact(&mut bytes)?;
            bytes.resize(PrimaryHeader::parse_with_len(&bytes)?.1, 0);
            self.0.read_exact(&mut bytes[16..])?;
            let time = start.elapsed().as_secs_f64();
            let message = Message::from_parts(bytes, &mut Vec::new())?;
            match message.message_type() {
                Type::MethodReturn => return Ok((message, time)),
                Type::Error => return Err(message.body().deserialize::<String>()?.into()),
                _ => {}
            }
        }
    }

    fn check(&mut self, permission: &str) -> Outcome<f64> {
        let call = Message::method_call(PATH, "Check")
            .destination(NAME)
            .interface(NAME);
        let (reply, time) = self.exchange(&call.build(&permission)?)?;
        let (is_allowed, reason): (bool, String) = reply.body().deserialize()?;
        if is_allowed {
            Ok(time)
        } else {
            Err(reason.into())
        }
    }

    fn ping(&mut self) -> Outcome<f64> {
        let call = Message::method_call(PATH, "Ping").destination(NAME);
        Ok(self
            .exchange(&call.interface("org.freedesktop.DBus.Peer").build(&())?)?
            .1)
    }
}

pub fn calls(rounds: usize, permission: &str) -> Outcome<[Vec<f64>; 2]> {
    let mut bus = Bus::connect()?;
    let round = |_| Ok((bus.check(permission)?, bus.ping()?));
    let times: (Vec<_>, Vec<_>) = (0..rounds).map(round).collect::<Outcome<_>>()?;
    Ok(times.into())
}

pub fn longest_wait(permission: &str) -> Outcome<f64> {
    let mut bus = Bus::connect()?;
    bus.check(permission)?;
    println!("asking");
    let input = std::thread::spawn(|| io::copy(&mut io::stdin(), &mut io::sink()));
    let mut longest = bus.check(permission)?;
    while !input.is_finished() {
        // Well within the rate that the daemon allows one user.
        std::thread::sleep(Duration::from_millis(1));
        longest = longest.max(bus.check(permission)?);
    }
    Ok(longest)
}
