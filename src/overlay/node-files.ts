import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { realProcess } from '../package.ts'
import { libc } from '../system/system-calls.ts'
import type { FileOverlay } from './file-overlay.ts'
import {
  type AnyFunction,
  callAsUser,
  getBinding,
  type InterceptedCall,
  interceptFunction,
} from './node-interception.ts'
import { callInOverlay } from './node-thread.ts'

/** Redirects node:fs to the active overlay. An asynchronous call is made at once, and completes on the next tick. */

const READ_OPERATIONS =
  `access existsSync stat lstat statfs readdir readdirRecursive readlink realpath internalModuleStat
  cpSyncCheckPaths`.split(/\s+/)
const WRITE_OPERATIONS =
  `open readFileUtf8 writeFileUtf8 rename unlink rmdir rmSync mkdir mkdtemp mkstemp link symlink copyFile
  chmod chown lchown utimes lutimes fchmod fchown futimes cpSyncOverrideFile cpSyncCopyDir`.split(/\s+/)
const DESCRIPTOR_WRITES = ['writeBuffer', 'writeBuffers', 'writeString', 'ftruncate', 'writeFileUtf8']
const DESCRIPTOR_READS = ['read', 'readBuffers', 'fstat', 'readFileUtf8']
const { O_WRONLY, O_RDWR, O_CREAT, O_TRUNC } = fs.constants
const STDERR = 2

const binding = getBinding('fs')
const lseek = libc.func('lseek', 'long', ['int', 'long', 'int'])
const fcntl = libc.func('fcntl', 'int', ['int', 'int'])
const dup3 = libc.func('dup3', 'int', ['int', 'int', 'int'])
const close = libc.func('close', 'int', ['int'])
const [SEEK_SET, SEEK_CUR, F_GETFL, O_CLOEXEC] = [0, 1, 3, 0o2000000]
/** For each descriptor that is open for writing on a real file, one on the overlay's copy. */
const substitutes = new WeakMap<FileOverlay, Map<number, number>>()

/** Runs `action`, and delivers its outcome in the form that `args` ask for. */
function completeCall(args: unknown[], action: (synchronousArgs: unknown[]) => unknown): unknown {
  const index = args.findIndex(
    (arg) => arg === binding.kUsePromises || arg instanceof (binding.FSReqCallback as AnyFunction),
  )
  if (index < 0) return action(args)
  const synchronousArgs = args.toSpliced(index, 1)
  const promise = Promise.try(action, synchronousArgs)
  if (typeof args[index] === 'symbol') return promise
  const request = args[index] as { oncomplete: AnyFunction }
  scheduleCallback(
    promise.then((value) => (value === undefined ? [] : [value])),
    request.oncomplete.bind(request),
  )
  return undefined
}

/** No frame of memvet's may be below `callback`, or the calls that Node makes in it would pass for memvet's own. */
function scheduleCallback(results: Promise<unknown[]>, callback: AnyFunction): void {
  results.then(
    (values) => realProcess.nextTick(callback, null, ...values),
    (error) => realProcess.nextTick(callback, error),
  )
}

function forwardToOverlay(overlay: FileOverlay, name: string, args: unknown[]): unknown {
  const isStat = name === 'stat' || name === 'lstat'
  // These two take `throwIfNoEntry` after the position of the request.
  const [path, isBigInt, ...rest] = args
  const result = callInOverlay(overlay, name, isStat ? [path, isBigInt, undefined, rest.at(-1) ?? true] : args)
  // `realpathSync` reads the last result from a shared array.
  if (isStat) copyStatValues(result)
  const isRead = name === 'open' || name === 'readFileUtf8' ? isReadOnly(args[1]) : READ_OPERATIONS.includes(name)
  if (!isRead) overlay.notifyChange()
  return result
}

/** In a worker thread, Node warns at the close of a descriptor that it did not open there. */
function adoptDescriptor(descriptor: number): number {
  const adopted = fs.openSync('/dev/null', 'r')
  dup3(descriptor, adopted, O_CLOEXEC)
  close(descriptor)
  return adopted
}

function copyStatValues(result: unknown): void {
  const isBigInt = typeof (result as unknown[] | undefined)?.[0] === 'bigint'
  const shared = binding[isBigInt ? 'bigintStatValues' : 'statValues'] as unknown as Float64Array
  if (result) shared.set(result as Float64Array)
}

/** memvet reads /proc often, and an unchanged overlay need not be queried. */
function mayDiffer([path]: unknown[], overlay: FileOverlay): boolean {
  return !(typeof path === 'string' && path.startsWith('/proc/')) && overlay.isChanged
}

function isReadOnly(flags: unknown): boolean {
  return ((flags as number) & (O_WRONLY | O_RDWR | O_CREAT | O_TRUNC)) === 0
}

function mayOpenDiffer(args: unknown[], overlay: FileOverlay): boolean {
  return !isReadOnly(args[1]) || mayDiffer(args, overlay)
}

function getSubstitute(overlay: FileOverlay, descriptor: number): number {
  const known = substitutes.get(overlay)?.get(descriptor)
  if (known !== undefined) return known
  const flags = fcntl(descriptor, F_GETFL)
  const link = `/proc/self/fd/${descriptor}`
  if (flags < 0 || isReadOnly(flags) || !fs.fstatSync(descriptor).isFile()) return descriptor
  const path = fs.readlinkSync(link)
  if (path.startsWith(`${overlay.server.directory}/`) || !fs.existsSync(path)) return descriptor
  const substitute = adoptDescriptor(
    forwardToOverlay(overlay, 'open', [link, flags & ~fs.constants.O_NOFOLLOW, 0]) as number,
  )
  lseek(substitute, lseek(descriptor, 0, SEEK_CUR), SEEK_SET)
  substitutes.set(overlay, (substitutes.get(overlay) ?? new Map()).set(descriptor, substitute))
  overlay.closeListeners.push(() => {
    substitutes.delete(overlay)
    fs.closeSync(substitute)
  })
  return substitute
}

function interceptDescriptors(): void {
  const redirect = ({ overlay, args, callOriginal }: InterceptedCall): unknown =>
    callOriginal(args.with(0, getSubstitute(overlay, args[0] as number)))
  const hasSubstitute = ([descriptor]: unknown[], overlay: FileOverlay): boolean =>
    substitutes.get(overlay)?.has(descriptor as number) ?? false
  for (const name of DESCRIPTOR_WRITES)
    interceptFunction(binding, name, redirect, ([descriptor]) => typeof descriptor === 'number' && descriptor > STDERR)
  for (const name of DESCRIPTOR_READS) interceptFunction(binding, name, redirect, hasSubstitute)
  const dropSubstitute = ({ overlay, args, callOriginal }: InterceptedCall): unknown => {
    substitutes.get(overlay)?.delete(args[0] as number)
    return callOriginal()
  }
  interceptFunction(binding, 'close', dropSubstitute, hasSubstitute)
}

function interceptPaths(): void {
  const isPath = (args: unknown[]): boolean => typeof args[0] !== 'number'
  const filters: Record<string, typeof mayDiffer> = {
    open: mayOpenDiffer,
    readFileUtf8: (args, overlay) => isPath(args) && mayOpenDiffer(args, overlay),
    writeFileUtf8: isPath,
  }
  for (const name of [...READ_OPERATIONS, ...WRITE_OPERATIONS]) {
    const redirect = ({ overlay, args }: InterceptedCall): unknown =>
      completeCall(args, (synchronousArgs) => {
        const result = forwardToOverlay(overlay, name, synchronousArgs)
        return name === 'open' ? adoptDescriptor(result as number) : result
      })
    interceptFunction(binding, name, redirect, READ_OPERATIONS.includes(name) ? mayDiffer : filters[name])
  }
  const openHandle = ({ overlay, args }: InterceptedCall): unknown =>
    completeCall(args, (synchronousArgs) =>
      Reflect.construct(binding.FileHandle as AnyFunction, [forwardToOverlay(overlay, 'open', synchronousArgs)]),
    )
  interceptFunction(binding, 'openFileHandle', openHandle, mayOpenDiffer)
}

/** A job opens its file on a thread of libuv's. */
function interceptJobs(): void {
  const jobs: Record<string, (overlay: FileOverlay, ...args: never[]) => unknown[]> = {
    ReadFileJob: (_, path: string, flag: never) => [callAsUser(() => fs.readFileSync(path, { flag })), -1],
    WriteFileJob: (_, path: string, flag: never, mode: number, data: Buffer) =>
      callAsUser(() => [fs.writeFileSync(path, data, { flag, mode })]),
    CpDirJob: (overlay, ...args: unknown[]) => [forwardToOverlay(overlay, 'cpSyncCopyDir', args.slice(0, -1))],
  }
  for (const [name, run] of Object.entries(jobs)) {
    const { prototype } = binding[name] ?? {}
    if (!prototype) continue
    const mayNeedRedirect = name === 'ReadFileJob' ? (_: unknown, overlay: FileOverlay) => overlay.isChanged : undefined
    // The callback API has its own reference to the class, and a job does not reveal its path.
    const reason = `a reference to fs.${name === 'ReadFileJob' ? 'readFile' : 'writeFile'}() that was taken before the sweep cannot be redirected. Call it through its module, or use node:fs/promises`
    interceptFunction(prototype, 'run', ({ overlay }) => overlay.rejectOperation(reason), mayNeedRedirect)
    const createJob = ({ overlay, args }: InterceptedCall): object => ({
      run(this: { ondone: AnyFunction }): void {
        scheduleCallback(Promise.try(run, overlay, ...(args as never[])), this.ondone)
      },
    })
    interceptFunction(binding, name, createJob, name === 'ReadFileJob' ? mayOpenDiffer : undefined)
  }
}

function interceptCallbackFunction(name: string, action: AnyFunction, mayNeedRedirect?: typeof mayDiffer): void {
  const redirect = ({ args, callOriginal }: InterceptedCall): unknown => {
    const callback = args.at(-1) as AnyFunction
    if (typeof callback !== 'function') return callOriginal()
    scheduleCallback(
      Promise.try(() => callAsUser(() => [action(...args.slice(0, -1))])),
      callback,
    )
    return undefined
  }
  interceptFunction(fs, name, redirect, mayNeedRedirect)
}

/** Node does not expose the binding for directories, so a `Dir` gets a handle that has its entries already. */
function openDirectory(path: fs.PathLike, options: fs.OpenDirOptions = {}): fs.Dir {
  const entries = callAsUser(() => fs.readdirSync(path, { ...options, withFileTypes: true }))
  const finish = (request: unknown, result: unknown): unknown => completeCall([request], () => result)
  const handle = {
    read: (_encoding: unknown, _size: unknown, request: unknown) => finish(request, null),
    close: (request: unknown) => finish(request, undefined),
  }
  const directory = Reflect.construct(fs.Dir, [handle, path, {}]) as fs.Dir
  const readSync = (): fs.Dirent | null => entries.shift() ?? null
  async function* iterate(): AsyncGenerator<fs.Dirent> {
    yield* entries.splice(0)
    directory.closeSync()
  }
  const read = (callback?: AnyFunction): unknown =>
    callback ? realProcess.nextTick(callback, null, readSync()) : Promise.resolve(readSync())
  return Object.assign(directory, { read, readSync, entries: iterate, [Symbol.asyncIterator]: iterate })
}

export function interceptFiles(): void {
  interceptPaths()
  interceptDescriptors()
  interceptJobs()
  interceptCallbackFunction('writeFile', fs.writeFileSync)
  interceptCallbackFunction('readFile', fs.readFileSync, mayDiffer)
  interceptCallbackFunction('opendir', openDirectory, mayDiffer)
  const open = ({ args }: InterceptedCall): fs.Dir => openDirectory(...(args as [fs.PathLike]))
  interceptFunction(fs, 'opendirSync', open, mayDiffer)
  interceptFunction(fs.promises, 'opendir', (call) => Promise.try(open, call), mayDiffer)
  syncBuiltinESMExports()
}
