// Joins Hyperswarm and only moves bytes. Each peer gets its own connection to the Unix socket
// `bridge`, which starts with the peer's 32-byte key. Orders come as JSON lines on standard
// input, and the end of that input, even by the parent's death, is the signal to leave.
'use strict'

const fs = require('node:fs')
const net = require('node:net')
const path = require('node:path')
const readline = require('node:readline')
const DHT = require('hyperdht')
const Hyperswarm = require('hyperswarm')

const KEEP_ALIVE_MS = 5000
const SILENCE_MS = 4 * KEEP_ALIVE_MS
const GOODBYE_MS = 2000
// Hyperswarm's own last step is ten minutes, and mail would wait for it.
const REDIAL_MS = [500, 1000, 2000, 5000]

function join (orders) {
  const dht = new DHT({
    bootstrap: orders.bootstrap.length > 0 ? orders.bootstrap : undefined,
    host: orders.host,
    port: orders.port,
    connectionKeepAlive: KEEP_ALIVE_MS
  })
  const seed = Buffer.from(orders.seed, 'hex')
  const swarm = new Hyperswarm({ dht, seed, backoffs: REDIAL_MS })
  swarm.on('connection', (peer) => bridge(peer, orders.bridge))
  if (orders.dial) swarm.joinPeer(Buffer.from(orders.dial, 'hex'))
  if (orders.listen) swarm.listen()
  return swarm
}

function seek (swarm, topic) {
  const known = swarm.status(topic)
  if (known) known.refresh().catch(() => {})
  else swarm.join(topic, { server: false, client: true })
}

function bridge (peer, socket) {
  const local = net.connect(socket)
  peer.setTimeout(SILENCE_MS)
  local.write(peer.remotePublicKey)
  peer.pipe(local)
  local.on('data', (data) => { if (!peer.write(data)) local.pause() })
  peer.on('drain', () => local.resume())
  peer.on('close', () => hangUp(local))
  local.on('close', () => hangUp(peer))
  // Every error is followed by 'close'.
  peer.on('error', () => {})
  local.on('error', () => {})
}

// Last words, such as the reason for a refusal, get a moment to leave.
function hangUp (stream) {
  stream.end()
  setTimeout(() => stream.destroy(), GOODBYE_MS).unref()
}

// A terminal or systemd signals the whole group, but the parent decides when this process ends.
process.on('SIGINT', () => {})
process.on('SIGTERM', () => {})

const input = readline.createInterface({ input: process.stdin })
input.once('line', (line) => {
  const orders = JSON.parse(line)
  const swarm = join(orders)
  input.on('line', (more) => seek(swarm, Buffer.from(JSON.parse(more).seek, 'hex')))
  input.once('close', async () => {
    setTimeout(() => process.exit(), GOODBYE_MS)
    fs.rmSync(path.dirname(orders.bridge), { recursive: true, force: true })
    for (const peer of swarm.connections) peer.destroy()
    await swarm.destroy()
    process.exit()
  })
})
