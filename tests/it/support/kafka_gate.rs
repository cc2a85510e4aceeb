//! A proxy in front of a broker, which can hold up one request or its answer.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread;

use super::streams::TIMEOUT;

/// The `client.id` whose requests are held up.
pub(crate) const VICTIM: &str = "victim";

/// Kafka's numbers for the requests of a transaction, in their order.
pub(crate) const PRODUCE: i16 = 0;
pub(crate) const TXN_OFFSET_COMMIT: i16 = 28;
pub(crate) const END_TXN: i16 = 26;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Step {
    /// The request reaches the broker only after the release.
    Before(i16),
    /// The broker answers. The answer is lost, and the release closes the connection.
    After(i16),
}

struct Trap {
    step: Step,
    sprung: Sender<()>,
    released: Receiver<()>,
}

impl Trap {
    fn spring(self) {
        self.sprung.send(()).unwrap();
        let _ = self.released.recv();
    }
}

/// It releases the request when it is dropped.
pub(crate) struct Hold {
    sprung: Receiver<()>,
    _release: Sender<()>,
}

impl Hold {
    /// Waits until the victim has come to the step.
    pub(crate) fn wait(&self) {
        self.sprung.recv_timeout(TIMEOUT).expect("the victim never came to the step");
    }
}

type ArmedTrap = Arc<Mutex<Option<Trap>>>;

/// The broker must advertise its port.
pub(crate) struct Gate {
    pub port: u16,
    listener: TcpListener,
    armed: ArmedTrap,
}

impl Gate {
    pub(crate) fn bind() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        Self { port: listener.local_addr().unwrap().port(), listener, armed: Arc::default() }
    }

    pub(crate) fn forward_to(&self, broker_port: u16) {
        let listener = self.listener.try_clone().unwrap();
        let armed = self.armed.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let armed = armed.clone();
                thread::spawn(move || serve(&client, broker_port, &armed));
            }
        });
    }

    /// Holds the victim up the next time that it comes to `step`.
    pub(crate) fn hold(&self, step: Step) -> Hold {
        let (sprung, has_sprung) = channel();
        let (release, released) = channel();
        *self.armed.lock().unwrap() = Some(Trap { step, sprung, released });
        Hold { sprung: has_sprung, _release: release }
    }
}

/// A broker answers a connection's requests one by one, so this takes them in turns too.
fn serve(mut client: &TcpStream, broker_port: u16, armed: &ArmedTrap) -> io::Result<()> {
    let mut broker = TcpStream::connect(("127.0.0.1", broker_port))?;
    broker.set_nodelay(true)?;
    client.set_nodelay(true)?;
    loop {
        let request = read_frame(client)?;
        let mut trap = armed.lock().unwrap().take_if(|trap| is_victims(&request, trap.step));
        if let Some(trap) = trap.take_if(|trap| matches!(trap.step, Step::Before(_))) {
            trap.spring();
        }
        broker.write_all(&request)?;
        let answer = read_frame(&broker)?;
        if let Some(trap) = trap {
            trap.spring();
            return client.shutdown(Shutdown::Both);
        }
        client.write_all(&answer)?;
    }
}

/// A request begins with its length, kind, version and number, and the client's id.
fn is_victims(request: &[u8], (Step::Before(kind) | Step::After(kind)): Step) -> bool {
    let client_id = [&(VICTIM.len() as i16).to_be_bytes(), VICTIM.as_bytes()].concat();
    request[4..6] == kind.to_be_bytes() && request[12..].starts_with(&client_id)
}

fn read_frame(mut stream: &TcpStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let mut frame = length.to_vec();
    frame.resize(4 + u32::from_be_bytes(length) as usize, 0);
    stream.read_exact(&mut frame[4..])?;
    Ok(frame)
}
