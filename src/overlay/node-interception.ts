import { AsyncLocalStorage } from 'node:async_hooks'
import { fileURLToPath } from 'node:url'
import { getCallSites } from 'node:util'
import { packageRoot, realProcess } from '../package.ts'
import { runDirectories } from './excluded-directories.ts'
import type { FileOverlay } from './file-overlay.ts'

/** Replaces functions of Node's own, so that the user's JS reaches an overlay and memvet's reaches the real files. */

// biome-ignore lint/suspicious/noExplicitAny: Node does not declare its bindings
export type AnyFunction = (...args: any[]) => any
export type Binding = Record<string, AnyFunction>

export interface InterceptedCall {
  overlay: FileOverlay
  args: unknown[]
  receiver: unknown
  /** Calls Node's function, by default with the same arguments. */
  callOriginal(args?: unknown[]): unknown
}

const MAX_FRAME_COUNT = 16
const OWN_DIRECTORIES = ['dist', 'src', 'harness'].map((name) => `${packageRoot}/${name}/`)

export const activeOverlay: AsyncLocalStorage<FileOverlay> = new AsyncLocalStorage()
/** The origin of the current calls, if it is known without inspecting the stack. */
let knownCaller: 'user' | 'memvet' | undefined

/** Node's public functions look up their binding at each call, so even an earlier reference to one is intercepted. */
export function getBinding(name: 'fs' | 'spawn_sync'): Binding {
  return (realProcess as unknown as { binding(name: string): Binding }).binding(name)
}

function callAs<T>(caller: typeof knownCaller, action: () => T): T {
  const previous = knownCaller
  knownCaller = caller
  try {
    return action()
  } finally {
    knownCaller = previous
  }
}

export function callAsUser<T>(action: () => T): T {
  return callAs('user', action)
}

function isCalledByMemvet(): boolean {
  const caller = getCallSites(MAX_FRAME_COUNT, { sourceMap: false }).find(
    ({ scriptName, functionName }) =>
      !scriptName.startsWith('node:') &&
      !scriptName.includes('/node_modules/execa/') &&
      functionName !== isCalledByMemvet.name &&
      functionName !== 'interceptNodeCall',
  )
  const path = caller?.scriptName.startsWith('file:') ? fileURLToPath(caller.scriptName) : caller?.scriptName
  return OWN_DIRECTORIES.some((directory) => path?.startsWith(directory))
}

/** Identifies most of memvet's own calls, much more cheaply than inspecting the stack. */
function isInRunDirectory(path: unknown): boolean {
  return typeof path === 'string' && runDirectories.has(path.slice(0, path.lastIndexOf('/')))
}

/** Replaces `owner[name]`. Calls for which `mayNeedRedirect` is false skip the stack inspection and `redirect`. */
export function interceptFunction(
  owner: object,
  name: string,
  redirect: (call: InterceptedCall) => unknown,
  mayNeedRedirect: (args: unknown[], overlay: FileOverlay) => boolean = () => true,
): void {
  const original = (owner as Binding)[name] as AnyFunction
  if (!original) return
  function interceptNodeCall(this: unknown, ...args: unknown[]): unknown {
    const overlay = knownCaller === 'memvet' || isInRunDirectory(args[0]) ? undefined : activeOverlay.getStore()
    const isRedirected =
      overlay &&
      callAs('memvet', () => mayNeedRedirect(args, overlay)) &&
      (knownCaller === 'user' || !isCalledByMemvet())
    if (!isRedirected) return new.target ? Reflect.construct(original, args) : original.apply(this, args)
    const callOriginal = (callArgs = args): unknown => original.apply(this, callArgs)
    return callAs('memvet', () => redirect({ overlay, args, receiver: this, callOriginal }))
  }
  Object.assign(owner, { [name]: Object.setPrototypeOf(interceptNodeCall, original) })
}
