import { decodeInstructions, type Instruction } from './instructions.ts'

/**
 * A mock or a sweep intercepts a function by overwriting its first instructions with a jump. Those instructions are
 * relocated to a nearby branch island, followed by a jump back, so that the original function can still be called.
 */

/** The relocation plan for one function's first instructions. */
export interface Detour {
  /** The function's bytes, up to the end of the last relocated instruction. */
  originalBytes: Buffer
  relocated: Instruction[]
  /** Whether a loop branches to just after the prologue, which would be inside a jump placed at offset 0. */
  startsWithLoop: boolean
}

/** The addresses of a function, its branch island, and the stub that intercepts its calls. */
interface DetourAddresses {
  start: bigint
  island: bigint
  stub: bigint
}

const JMP_REL32_BYTES = 5
const PUSH_RIP_RELATIVE_BYTES = 6
/** The ModRM byte that turns `call *disp32(%rip)` into `jmp *disp32(%rip)`. */
const JMP_RIP_RELATIVE_MODRM = 0x25
/** `push %rbp; mov %rsp, %rbp` */
const FRAME_PROLOGUE = Buffer.from('554889e5', 'hex')
/** `push %rbp; xor %ebp, %ebp; nop`. The zero `%rbp` lets the island distinguish a new call from a loop iteration. */
const NEW_CALL_PROLOGUE = Buffer.from('5531ed90', 'hex')
/** `test %rbp, %rbp; jnz` past the jump to the stub and the prologue; `pop %rbp` */
const LOOP_DISPATCH_CODE = Buffer.from('4885ed75135d', 'hex')

/** `code` is the function's `size` bytes plus padding. Returns `undefined` if its start cannot be relocated. */
export function planDetour(code: Buffer, size: number): Detour | undefined {
  const instructions = decodeInstructions(code.subarray(0, size))
  const targets = instructions.flatMap(({ target }) => target ?? [])
  const hasFrame = code.subarray(0, FRAME_PROLOGUE.length).equals(FRAME_PROLOGUE)
  const startsWithLoop = hasFrame && targets.includes(FRAME_PROLOGUE.length)
  const jumpOffset = startsWithLoop ? FRAME_PROLOGUE.length : 0
  const patchLength = jumpOffset + JMP_REL32_BYTES
  if (patchLength > code.length || targets.some((target) => target > jumpOffset && target < patchLength))
    return undefined
  const relocated = instructions.filter(({ start }) => start < patchLength)
  const end = relocated.at(-1)?.end ?? 0
  if (end < Math.min(patchLength, size) || relocated.some(({ kind }) => kind === 'fixed')) return undefined
  return { originalBytes: code.subarray(0, end), relocated, startsWithLoop }
}

/** Returns the original function's entry point after its first instructions are relocated to `island`. */
export function getOriginalEntryAddress(detour: Detour, island: bigint): bigint {
  return island + BigInt(encodeIslandEntry(detour, 0n).length)
}

function encodeIslandEntry({ startsWithLoop }: Detour, stub: bigint): Buffer {
  return Buffer.concat(startsWithLoop ? [LOOP_DISPATCH_CODE, encodeAbsoluteJump(stub)] : [encodeAbsoluteJump(stub)])
}

/** Encodes the patch for the function's start, and the code of its island. */
export function encodeDetour(detour: Detour, addresses: DetourAddresses): { patch: Buffer; island: Buffer } {
  const { originalBytes, relocated, startsWithLoop } = detour
  let island = encodeIslandEntry(detour, addresses.stub)
  for (const instruction of relocated)
    island = Buffer.concat([
      island,
      relocateInstruction(instruction, originalBytes, addresses.start, addresses.island + BigInt(island.length)),
    ])
  island = Buffer.concat([island, encodeAbsoluteJump(addresses.start + BigInt(relocated.at(-1)?.end ?? 0))])
  const patch = Buffer.concat([startsWithLoop ? NEW_CALL_PROLOGUE : Buffer.alloc(0), Buffer.from([0xe9, 0, 0, 0, 0])])
  patch.writeInt32LE(Number(addresses.island - addresses.start) - patch.length, patch.length - 4)
  return { patch, island }
}

/** Encodes code for address `destination` that is equivalent to `instruction` in the function at `start`. */
function relocateInstruction(instruction: Instruction, code: Buffer, start: bigint, destination: bigint): Buffer {
  const { kind, opcode, target = 0, displacementOffset } = instruction
  const jumpToTarget = encodeAbsoluteJump(start + BigInt(target))
  if (kind === 'jump') return jumpToTarget
  // A short branch on the inverted condition skips the jump.
  if (kind === 'branch')
    return Buffer.concat([Buffer.from([0x70 | ((opcode & 15) ^ 1), jumpToTarget.length]), jumpToTarget])
  const returnAddress = start + BigInt(instruction.end)
  if (kind === 'call') return encodeCall(jumpToTarget, returnAddress)
  const bytes = Buffer.from(code.subarray(instruction.start, instruction.end))
  if (displacementOffset === undefined) return bytes
  const fieldOffset = displacementOffset - instruction.start
  const displacementDelta =
    Number(destination - start) - instruction.start + (kind === 'slotCall' ? PUSH_RIP_RELATIVE_BYTES : 0)
  bytes.writeInt32LE(code.readInt32LE(displacementOffset) - displacementDelta, fieldOffset)
  if (kind !== 'slotCall') return bytes
  bytes[fieldOffset - 1] = JMP_RIP_RELATIVE_MODRM
  return encodeCall(bytes, returnAddress)
}

/** Pushes `returnAddress`, which is in the original function, before `jump`, so that stack traces show the function. */
function encodeCall(jump: Buffer, returnAddress: bigint): Buffer {
  return Buffer.concat([Buffer.from([0xff, 0x35, jump.length, 0, 0, 0]), jump, encodeUint64(returnAddress)])
}

/** Encodes `jmp *0(%rip)` followed by `address`, which has unlimited range and clobbers no register. */
function encodeAbsoluteJump(address: bigint): Buffer {
  return Buffer.concat([Buffer.from([0xff, 0x25, 0, 0, 0, 0]), encodeUint64(address)])
}

export function encodeUint64(value: bigint): Buffer {
  const bytes = Buffer.alloc(8)
  bytes.writeBigUInt64LE(value)
  return bytes
}
