import type { Provenance } from '../session/host-state/trace.ts'
import type { CType } from '../values/c-type.ts'
import type { ProgramVariable } from './code-buffer.ts'
import type { CExpression, PointerLocation } from './expressions.ts'

/** Under the checkers, every heap block and library is mapped within this range. */
const [MIN_HEAP_ADDRESS, MAX_ADDRESS] = [2n ** 32n, 2n ** 48n]
/** Nothing is mapped below this. `sbrk`, and `malloc` inside Node, give addresses not far above it. */
const MIN_MAPPED_ADDRESS = 2n ** 16n

interface AddressBinding {
  variable: ProgramVariable
  /** The serial of the event that returned the address to JS. */
  serial: number
}

interface MemoryRegion {
  start: bigint
  size: number
  base: CExpression
}

/** Whether `value` may differ between runs. Unless `type` is a pointer, a low value is treated as an integer. */
export function isAddress(value: bigint, type?: CType): boolean {
  return value >= (type?.kind === 'pointer' ? MIN_MAPPED_ADDRESS : MIN_HEAP_ADDRESS) && value < MAX_ADDRESS
}

function toExpression(variable: ProgramVariable): CExpression {
  return { text: `${variable}`, type: variable.type }
}

/** Maps each address in the recorded process to an expression in the program. */
export class AddressMap {
  readonly #bindings = new Map<bigint, AddressBinding[]>()
  /** The addresses that JS last used, each with the base pointer that it was computed from. */
  readonly #derived = new Map<bigint, PointerLocation>()
  /** The blocks that the program has allocated and not freed. */
  readonly #blocks = new Map<bigint, MemoryRegion>()
  readonly #globals: MemoryRegion[] = []
  readonly #named = new Map<bigint, () => CExpression>()

  /** Registers the address of a function or the value of a constant. */
  addNamedAddress(address: bigint, expression: () => CExpression): void {
    this.#named.set(address, expression)
  }

  addGlobal(start: bigint, size: number, base: CExpression): void {
    this.#globals.push({ start, size, base })
  }

  addBlock(start: bigint, size: number, variable: ProgramVariable, serial: number): void {
    this.bindVariable(start, variable, serial)
    this.#blocks.set(start, { start, size, base: toExpression(variable) })
  }

  getBlock(start: bigint): CExpression | undefined {
    return this.#blocks.get(start)?.base
  }

  removeBlock(start: bigint): void {
    this.#blocks.delete(start)
  }

  bindVariable(address: bigint, variable: ProgramVariable, serial: number): void {
    const bindings = this.#bindings.get(address) ?? []
    bindings.push({ variable, serial })
    this.#bindings.set(address, bindings)
    this.#derived.delete(address)
  }

  addDerivedAddress(address: bigint, from: Provenance): void {
    const binding = this.#bindings.get(from.address)?.findLast(({ serial }) => serial <= from.serial)
    const offset = Number(BigInt.asIntN(64, address - from.address))
    if (binding) this.#derived.set(address, { base: toExpression(binding.variable), offset })
    else this.#derived.delete(address)
  }

  /** Succeeds only if the program has an expression for exactly `address`, not just for a region around it. */
  findExactLocation(address: bigint): PointerLocation | undefined {
    const named = this.#named.get(address)
    if (named) return { base: named(), offset: 0 }
    const latest = this.#bindings.get(address)?.at(-1)
    return this.#derived.get(address) ?? (latest && { base: toExpression(latest.variable), offset: 0 })
  }

  findLocation(address: bigint): PointerLocation | undefined {
    const findInRegions = (regions: Iterable<MemoryRegion>): PointerLocation | undefined => {
      for (const { start, size, base } of regions)
        if (address >= start && address < start + BigInt(size)) return { base, offset: Number(address - start) }
      return undefined
    }
    return this.findExactLocation(address) ?? findInRegions(this.#globals) ?? findInRegions(this.#blocks.values())
  }

  /** Keeps the newest variable for `address` that satisfies `isEligible` alive until the program exits. */
  retainVariable(address: bigint, isEligible: (variable: ProgramVariable) => boolean): void {
    const variable = this.#bindings.get(address)?.findLast((binding) => isEligible(binding.variable))?.variable
    if (variable) variable.isRetained = true
  }
}
