// Joins Hyperswarm and only moves bytes. Each peer gets its own connection to the Unix socket
// `bridge`, which starts with the peer's 32-byte key. Orders come as JSON lines on standard
// input, and the end of that input, even by the parent's death, is the signal to leave.
// What stands in the way of a connection goes out as JSON lines on standard output.
'use strict'

const fs = require('node:fs')
const net = require('node:net')
const path = require('node:path')
const readline = require('node:readline')
const { setTimeout: sleep } = require('node:timers/promises')
const DHT = require('hyperdht')
const Hyperswarm = require('hyperswarm')

const KEEP_ALIVE_MS = 5000
const SILENCE_MS = 4 * KEEP_ALIVE_MS
const GOODBYE_MS = 2000
// Hyperswarm's own last step is ten minutes, and mail would wait for it.
const REDIAL_MS = [500, 1000, 2000, 5000]
const ROUND_MS = 1000
// Rounds without an answer from the DHT: until it is asked for one, and until it counts as gone.
const QUIET_ROUNDS = 4
const OFFLINE_ROUNDS = 8

let swarm = null
let lastNews = null
let isLeaving = false

// Hyperswarm keeps to itself why a connection failed.
class ExplainingDHT extends DHT {
  failure = null

  connect (key, options) {
    const peer = super.connect(key, options)
    const fail = (error) => { this.failure = this.explain(error.code || 'UNKNOWN') }
    peer.on('error', fail)
    peer.once('open', () => {
      this.failure = null
      peer.off('error', fail)
    })
    return peer
  }

  // Between two symmetric NATs it gives up without a try, under the code of any failed punch.
  explain (code) {
    if (!/HOLEPUNCH|REMOTE_ABORTED/.test(code)) return code
    if (!this.randomized) return 'NO_WAY_THROUGH'
    return this.stats.punches.random === 0 ? 'BOTH_SYMMETRIC' : 'SYMMETRIC'
  }
}

// A node that began offline takes five minutes to announce itself, and twenty to learn that its
// port is open. So it is replaced, until one finds the network.
async function stayJoined (orders) {
  while (!isLeaving) {
    swarm = join(orders)
    tell(await untilOffline(swarm, orders))
    await swarm.dht.destroy({ force: true }).catch(() => {})
    await swarm.destroy({ force: true }).catch(() => {})
    await sleep(ROUND_MS)
  }
}

function join (orders) {
  const dht = new ExplainingDHT({
    bootstrap: orders.bootstrap.length > 0 ? orders.bootstrap : undefined,
    host: orders.host,
    port: orders.port,
    connectionKeepAlive: KEEP_ALIVE_MS
  })
  const seed = Buffer.from(orders.seed, 'hex')
  const swarm = new Hyperswarm({ dht, seed, backoffs: REDIAL_MS })
  swarm.on('connection', (peer) => {
    tell(null, dht.randomized)
    bridge(peer, orders.bridge)
  })
  return swarm
}

// Returns the cause. Connections that still work are never given up.
async function untilOffline (swarm, orders) {
  const { dht, server } = swarm
  const isAlone = () => dht.stats.requests.responses === 0
  // Waiting for each bootstrap node in turn can take longer than a doctor does.
  const early = setTimeout(() => isAlone() && tell('OFFLINE'), OFFLINE_ROUNDS * ROUND_MS)
  const isBound = await dht.fullyBootstrapped().then(() => true, () => false)
  clearTimeout(early)
  if (!isBound) return 'CANNOT_BIND'
  if (isAlone()) return 'OFFLINE'
  if (orders.dial) swarm.joinPeer(Buffer.from(orders.dial, 'hex'))
  if (orders.listen) await swarm.listen()
  for (let heard = 0, quiet = 0; !isLeaving; await sleep(ROUND_MS)) {
    const needsNoDht = orders.dial && swarm.connections.size > 0
    quiet = dht.stats.requests.responses > heard || needsNoDht ? 0 : quiet + 1
    heard = dht.stats.requests.responses
    const isOffline = quiet >= OFFLINE_ROUNDS
    if (isOffline && swarm.connections.size === 0) return 'OFFLINE'
    const code = isOffline ? 'OFFLINE' : orders.dial ? dht.failure : null
    if (code || !orders.dial) tell(code, dht.randomized) // one that dials is well once connected
    // Its own address is the first of the relays, if its port is open.
    const isUnlisted = orders.listen && server.relayAddresses.length <= (dht.remoteAddress() ? 1 : 0)
    if (isUnlisted) server.refresh()
    if (isUnlisted || quiet >= QUIET_ROUNDS) probe(dht, isUnlisted || quiet > QUIET_ROUNDS + 1)
  }
}

// The nodes that were heard last are cheap to ask. A search gets as far as the bootstrap nodes.
function probe (dht, search) {
  for (const node of dht.toArray({ limit: 3 })) dht.ping(node).catch(() => {})
  if (search && dht.stats.queries.active === 0) dht.refresh()
}

function tell (code, symmetric = false) {
  const news = JSON.stringify({ code, symmetric })
  if (news !== lastNews && !isLeaving) process.stdout.write(news + '\n')
  lastNews = news
}

function seek (swarm, topic) {
  if (swarm.dht.destroyed) return // it will be asked again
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
process.stdout.on('error', () => {}) // the parent has died

const input = readline.createInterface({ input: process.stdin })
input.once('line', (line) => {
  const orders = JSON.parse(line)
  stayJoined(orders).catch((error) => { if (!isLeaving) throw error })
  input.on('line', (more) => seek(swarm, Buffer.from(JSON.parse(more).seek, 'hex')))
  input.once('close', async () => {
    isLeaving = true
    setTimeout(() => process.exit(), GOODBYE_MS)
    fs.rmSync(path.dirname(orders.bridge), { recursive: true, force: true })
    for (const peer of swarm.connections) peer.destroy()
    await swarm.destroy()
    process.exit()
  })
})
