import { MessageChannel, type MessagePort, receiveMessageOnPort, Worker } from 'node:worker_threads'
import { MemvetError } from '../errors.ts'
import { requireLazily } from '../package.ts'
import { buildOverlayClient } from './builds.ts'
import { createEntryError, type FileOverlay } from './file-overlay.ts'
import type { OverlayServer } from './server.ts'

/**
 * A seccomp filter cannot be removed, but it applies to one thread. So a thread of its own enters the overlay, and makes
 * the calls of Node's fs binding for this one. The descriptors that it opens belong to the whole process.
 */

const START_TIMEOUT_MS = 60_000

/** The source is a string, since a bundle has no file for it. The struct is `OverlayOptions` in worker/overlay.h. */
const THREAD_SOURCE = `
const { port, signal, koffiPath, clientPath, directory, pid } = require('node:worker_threads').workerData
function reply(message) {
  port.postMessage(message)
  Atomics.store(signal, 0, 1)
  Atomics.notify(signal, 0)
}
function attempt(action) {
  try {
    reply({ value: action() })
  } catch (error) {
    reply({ error: { ...error, message: error.message, name: error.name } })
  }
}
attempt(() => {
  const koffi = require(koffiPath)
  const client = koffi.load(clientPath)
  const options = koffi.struct({ directory: 'str', pid: 'int', firstPrivate: 'uint', join: koffi.array('uint64', 4) })
  const select = client.func('memvet_select_overlay', 'long', ['uint64'])
  const binding = process.binding('fs')
  const fcntl = koffi.load(null).func('fcntl', 'int', ['int', 'int', 'int'])
  const F_DUPFD_CLOEXEC = 1030
  // Node would close at this thread's exit whatever then has the number of a descriptor that it opened.
  function detach(descriptor) {
    const duplicate = fcntl(descriptor, F_DUPFD_CLOEXEC, 0)
    binding.close(descriptor)
    return duplicate
  }
  function call({ id, name, args }) {
    select(id)
    const result = binding[name](...args)
    return name === 'open' ? detach(result) : name === 'mkstemp' ? [result[0], detach(result[1])] : result
  }
  port.on('message', (message) => attempt(() => call(message)))
  const enter = client.func('memvet_enter_overlay', 'long', [koffi.pointer(options)])
  return enter({ directory, pid, firstPrivate: 2 ** 31 - 1, join: [0, 0, 0, 0] })
})`

interface ThreadReply {
  value?: unknown
  error?: { message: string }
}

class OverlayThread {
  readonly #port: MessagePort
  readonly #signal = new Int32Array(new SharedArrayBuffer(4))

  constructor({ directory, pid }: OverlayServer) {
    const { port1, port2: port } = new MessageChannel()
    this.#port = port1
    const paths = { koffiPath: requireLazily.resolve('koffi'), clientPath: buildOverlayClient() }
    const workerData = { port, signal: this.#signal, directory, pid, ...paths }
    const options = { eval: true, execArgv: [], env: {}, workerData, transferList: [port] }
    new Worker(THREAD_SOURCE, options).unref()
    const result = this.#receive(START_TIMEOUT_MS) as number
    if (result !== 0) throw createEntryError(-result)
  }

  call(id: number, name: string, args: unknown[]): unknown {
    this.#port.postMessage({ id, name, args })
    return this.#receive(Number.POSITIVE_INFINITY)
  }

  #receive(timeout: number): unknown {
    if (Atomics.wait(this.#signal, 0, 0, timeout) === 'timed-out')
      throw new MemvetError('CHECKER_FAILED', `The thread for file operations did not start within ${timeout} ms.`)
    Atomics.store(this.#signal, 0, 0)
    const { value, error } = (receiveMessageOnPort(this.#port) as { message: ThreadReply }).message
    if (!error) return restoreBuffers(value)
    const { message, name, ...fields } = error as Error
    throw Object.defineProperty(Object.assign(new Error(message), fields), 'name', { value: name, writable: true })
  }
}

/** A `Buffer` arrives as a `Uint8Array`. */
function restoreBuffers(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(restoreBuffers)
  const isBytes = ArrayBuffer.isView(value) && value.constructor.name === 'Uint8Array'
  return isBytes ? Buffer.from(value.buffer, value.byteOffset, value.byteLength) : value
}

const threads = new WeakMap<OverlayServer, OverlayThread>()

/** Calls a function of Node's fs binding, in its synchronous form, as a process in `overlay` would. */
export function callInOverlay(overlay: FileOverlay, name: string, args: unknown[]): unknown {
  const thread = threads.get(overlay.server) ?? new OverlayThread(overlay.server)
  threads.set(overlay.server, thread)
  return thread.call(overlay.id, name, args)
}
