import { buildCallbackBank, STUBS_PER_BANK } from '../../build/shim/glue-library.ts'
import { getSignatureKey } from '../../build/shim/signature.ts'
import { MemvetError } from '../../errors.ts'
import type { FindingCall } from '../../findings/create-findings.ts'
import { PURPOSE } from '../../forkserver/protocol.ts'
import { requireTransferWithinLimit } from '../../forkserver/transfer-limit.ts'
import type { AnyFunction } from '../../options.ts'
import type { ForkGeneration, Host } from '../../session/host.ts'
import type { Callee } from '../../session/host-state/call-log.ts'
import type { Provenance } from '../../session/host-state/trace.ts'
import type { Scope } from '../../session/scopes/scope.ts'
import type { Session } from '../../session/session.ts'
import { type CType, type FunctionType, formatDeclaration } from '../../values/c-type.ts'
import type {
  EncodedBlock,
  EncodedValue,
  MemoryAccess,
  MemoryLocation,
  NativeBytes,
  UninitialisedValue,
} from '../../values/memory-access.ts'
import { nativeReferences } from '../../values/native-references.ts'
import type { TypeTable } from '../../values/type-table.ts'
import { CallbackRunner } from './callback-runner.ts'
import { createCaller, requireSignature } from './function-caller.ts'

/** The fork generation in which JS received a pointer, and the scope that now holds it as a leak-check root. */
interface PointerReceipt {
  forkGeneration: ForkGeneration
  scope: Scope
  provenance: Provenance | undefined
}

/** JS stores `errno` between calls, since the host's own code overwrites the C `errno`. */
export interface ErrnoState {
  value: number
  /** The value that C last reported. */
  fromC: number
}

/** Under every checker, all heap blocks are within this address range. */
const [MIN_HEAP_ADDRESS, MAX_HEAP_ADDRESS] = [2n ** 32n, 2n ** 48n]

/** A session's memory and functions, as the value conversions need them. */
export class LibraryMemory implements MemoryAccess {
  readonly session: Session
  readonly types: TypeTable
  readonly callbackRunner: CallbackRunner
  hasCallbacks = false
  readonly #errno: ErrnoState = { value: 0, fromC: 0 }
  readonly #isolatedErrnos = new WeakMap<Scope, ErrnoState>()
  readonly #keptCallbacks = new WeakSet<AnyFunction>()
  readonly #stubBankPaths = new Map<string, string>()

  constructor(session: Session, types: TypeTable) {
    this.session = session
    this.types = types
    this.callbackRunner = new CallbackRunner(this)
  }

  /** An isolated scope runs in its own process, and so has its own `errno`. */
  getErrnoState({ isolation }: Scope = this.session.currentScope): ErrnoState {
    if (!isolation) return this.#errno
    const errno = this.#isolatedErrnos.get(isolation) ?? {
      ...this.getErrnoState(isolation.options.parent ?? this.session.scope),
    }
    this.#isolatedErrnos.set(isolation, errno)
    return errno
  }

  /** For calls that memvet makes internally, which must not change the `errno` that the user sees. */
  runPreservingErrno(call: () => void): void {
    const errno = this.getErrnoState()
    const savedErrno = { ...errno }
    call()
    Object.assign(errno, savedErrno)
  }

  parseType(text: string): CType {
    return this.types.parse(text)
  }

  receivePointer(address: bigint): MemoryLocation {
    const host = this.session.enter()
    const scope = host.activeScope as Scope
    if (host.monitor) host.rootSet.addRoot(scope, address)
    const provenance = host.trace && { address, serial: host.trace.serial }
    return {
      memory: this,
      address,
      origin: { forkGeneration: host.getForkGeneration(), scope, provenance } satisfies PointerReceipt,
    }
  }

  receiveInteger(value: number | bigint): void {
    if (value < MIN_HEAP_ADDRESS || value >= MAX_HEAP_ADDRESS) return
    const host = this.session.enter()
    if (host.monitor) host.rootSet.addRoot(host.activeScope as Scope, BigInt(value))
  }

  getAddress({ memory, address, origin }: MemoryLocation): bigint {
    if (!origin) return address
    if (memory !== this) {
      throw new TypeError(
        'This pointer comes from another load(), and each load() has separate memory. Load both headers and libraries in one call.',
      )
    }
    const receipt = origin as PointerReceipt
    const host = this.session.enter()
    if (!host.hasMemoryOf(receipt.forkGeneration)) {
      throw new MemvetError(
        'STALE_POINTER',
        `The pointer 0x${address.toString(16)} died with its process, which crashed, timed out, exited, or ran an isolated test. Create it again; pointers from beforeAll remain valid.`,
      )
    }
    if (receipt.scope.ended && host.monitor) {
      this.session.checkLastScopeLeaks(host)
      const wasLost = this.session.runOperation(undefined, () => host.leakChecks?.reclaimIfLost(address))
      receipt.scope = wasLost ? this.session.scope : (host.activeScope as Scope)
      if (!wasLost) host.rootSet.addRoot(receipt.scope, address)
    }
    if (receipt.provenance) host.trace?.add({ kind: 'pointer', address, from: receipt.provenance })
    return address
  }

  read(location: MemoryLocation, size: number, type?: CType): NativeBytes {
    requireTransferWithinLimit(size, 'This read')
    const address = this.getAddress(location)
    const { bytes, unset } = this.session.runOperation(undefined, (host) => {
      const reply = host.client.read({ address, size, quietly: false })
      host.trace?.add({ kind: 'read', address, size, type, bytes: reply.bytes })
      return reply
    })
    // `bytes` is absent only if the read was invalid and its finding is suppressed.
    return { bytes: bytes ?? Buffer.alloc(size), unset, address }
  }

  peek(location: MemoryLocation, size: number): NativeBytes | undefined {
    const host = this.session.runningHost
    const receipt = location.origin as PointerReceipt | undefined
    // Without a checker, a valid address is indistinguishable from one that would crash Node.
    if (!host?.monitor || (receipt && !host.hasMemoryOf(receipt.forkGeneration))) return undefined
    const { bytes, unset } = host.client.read({ address: location.address, size, quietly: true })
    return bytes ? { bytes, unset } : undefined
  }

  readText(location: MemoryLocation, characterSize: number): Buffer {
    const address = this.getAddress(location)
    return this.session.runOperation(undefined, (host) => {
      const { text } = host.client.readText({ address, characterSize: characterSize })
      if (!text) host.trace?.add({ kind: 'bad-text', address, unit: characterSize })
      return text ?? Buffer.alloc(0)
    })
  }

  write(location: MemoryLocation, encoded: EncodedValue): void {
    const address = this.getAddress(location)
    this.session.runOperation(undefined, (host) => {
      this.session.recordChange(host)
      this.allocateLinkedBlocks(host, encoded, (block, offset) =>
        host.rootSet.attachBlock(block, address + BigInt(offset)),
      )
      writeEncodedValue(host, address, encoded)
    })
  }

  /** Allocates the blocks that `encoded` references, and stores their addresses in it. Calls `onAllocate` for each. */
  allocateLinkedBlocks(
    host: Host,
    encoded: EncodedValue,
    onAllocate: (block: bigint, offset: number) => void,
    blockAddresses: Map<EncodedBlock, bigint> = new Map(),
  ): void {
    for (const { offset, target } of encoded.links) {
      let address = blockAddresses.get(target)
      if (address === undefined) {
        const block = this.#allocate(host, PURPOSE.attached, target.bytes.length, target.type)
        blockAddresses.set(target, block)
        onAllocate(block, offset)
        this.allocateLinkedBlocks(
          host,
          target,
          (nestedBlock, nestedOffset) => host.rootSet.attachBlock(nestedBlock, block + BigInt(nestedOffset)),
          blockAddresses,
        )
        writeEncodedValue(host, block, target)
        address = block
      }
      encoded.bytes.writeBigUInt64LE(address, offset)
    }
  }

  /** Allocates for `$.new` or `$.malloc`. `callee` and `entryPoint` attribute a leak to its JS call site. */
  allocateForUser(
    block: { size: number; type: CType; isScoped: boolean },
    callee: Callee,
    entryPoint: AnyFunction,
    args: unknown[],
  ): MemoryLocation {
    const { session } = this
    const scope = session.currentScope
    const { number, call } = session.calls.assignCallId(callee, args, scope, entryPoint)
    const address = session.runOperation(call, (host) => {
      session.recordChange(host)
      const blockAddress = this.#allocate(
        host,
        block.isScoped ? PURPOSE.scoped : PURPOSE.owned,
        block.size,
        block.type,
        number,
      )
      if (block.isScoped) host.rootSet.addOwnedBlock(scope, blockAddress)
      return blockAddress
    })
    return this.receivePointer(address)
  }

  /** libc's `free`. */
  free(location: MemoryLocation, call: FindingCall): void {
    const address = this.getAddress(location)
    this.session.runOperation(call, (host) => {
      if (host.monitor) this.session.currentScope.checkedCalls++
      this.session.recordChange(host)
      host.rootSet.disownBlock(address)
      host.client.free({ purpose: PURPOSE.owned, blocks: [address] })
    })
  }

  #allocate(host: Host, purpose: number, size: number, type: CType, callNumber = 0): bigint {
    const { address } = host.client.allocate({ callNumber, purpose, size, alignment: type.alignment })
    if (address === 0n) throw new RangeError(`Cannot allocate a block of ${size} bytes: the host is out of memory.`)
    host.trace?.add({ kind: 'allocate', address, size, type })
    return address
  }

  reportUninitialisedRead(
    description: string,
    range?: { address: bigint; size: number },
    value?: UninitialisedValue,
  ): void {
    this.session.runOperation(undefined, (host) => {
      host.trace?.add({ kind: 'unset', where: range, value })
      // The checker can report the memory's origin only while the memory is still allocated.
      const message = `read of ${description}, which C left uninitialised`
      if (range) host.client.reportUnset(range)
      else host.addFindings([{ kind: 'uninitialised', what: message, stack: [], related: [], rule: 'Memcheck:User' }])
    })
  }

  getCallbackAddress(fn: AnyFunction, type: FunctionType): bigint {
    const signature = requireSignature(type, `A callback of type ${formatDeclaration(type)}`)
    const key = getSignatureKey(signature)
    this.hasCallbacks = true
    return this.session.runOperation(undefined, (host) => {
      const scope = this.#keptCallbacks.has(fn) ? this.session.scope : (host.activeScope as Scope)
      const address = host.callbacks.register({ fn, type, scope }, key, (slot) => {
        const bank = Math.floor(slot / STUBS_PER_BANK)
        const path = this.#stubBankPaths.get(`${bank}${key}`) ?? buildCallbackBank(this.session.built, signature, bank)
        this.#stubBankPaths.set(`${bank}${key}`, path)
        return host.symbols.resolve(path, slot % STUBS_PER_BANK)
      })
      host.trace?.add({ kind: 'stub', address, name: fn.name, type })
      return address
    })
  }

  wrapFunctionPointer(location: MemoryLocation, type: FunctionType): AnyFunction {
    const fn = createCaller(this, {
      name: `(${formatDeclaration(type, '*')})`,
      type,
      isIndirect: true,
      address: () => this.getAddress(location),
      settings: {},
    })
    nativeReferences.set(fn, { getLocation: () => location, target: type })
    return Object.assign(fn, { address: location.address })
  }

  /** Moves a pointer or a callback to the library's scope. */
  keep(target: MemoryLocation | AnyFunction): void {
    const { scope } = this.session
    const host = this.session.enter()
    if (typeof target === 'function') {
      this.#keptCallbacks.add(target)
      host.callbacks.moveToScope(scope, target)
      return
    }
    const address = this.getAddress(target)
    if (host.rootSet.disownBlock(address)) host.rootSet.addOwnedBlock(scope, address)
    else host.rootSet.addRoot(scope, address)
    if (target.origin) (target.origin as PointerReceipt).scope = scope
  }
}

function writeEncodedValue(host: Host, address: bigint, encoded: EncodedValue): void {
  const { bytes, unset } = encoded
  requireTransferWithinLimit(bytes.length, 'This write')
  host.trace?.add({ kind: 'write', address, image: encoded })
  host.client.write({ address, bytes, unset: unset ?? null })
}
