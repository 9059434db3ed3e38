import { libc } from './system-calls.ts'

const RLIMIT_NOFILE = 7
const MAX_DESCRIPTOR_COUNT = 65_536
const RESERVED_DESCRIPTOR_COUNT = 4096
const ADDR_NO_RANDOMIZE = 0x40000
const THIS_PROCESS = 0

const prlimit = libc.func('prlimit64', 'int', ['int', 'int', 'void *', 'void *'])

function getDescriptorLimits(): [soft: bigint, hard: bigint] {
  const limits = new BigUint64Array(2)
  prlimit(THIS_PROCESS, RLIMIT_NOFILE, null, limits)
  return [...limits] as [bigint, bigint]
}

/**
 * Runs `spawn` with a lowered `RLIMIT_NOFILE` and ASLR disabled, which its child inherits. Valgrind fails at start when
 * the descriptor limit is near 2^30, as in some containers; older sanitizers fail with 32 bits of ASLR entropy.
 */
export function applyCheckerProcessLimits<T>(spawn: () => T): T {
  const personality = libc.func('personality', 'int', ['unsigned long'])
  const [soft, hard] = getDescriptorLimits()
  const lowered = Math.min(
    Number(soft),
    MAX_DESCRIPTOR_COUNT,
    Number(hard) - Math.min(RESERVED_DESCRIPTOR_COUNT, Math.floor(Number(hard) / 4)),
  )
  const persona = personality(0xffffffff)
  prlimit(THIS_PROCESS, RLIMIT_NOFILE, BigUint64Array.of(BigInt(lowered), hard), null)
  personality(persona | ADDR_NO_RANDOMIZE)
  try {
    return spawn()
  } finally {
    personality(persona)
    prlimit(THIS_PROCESS, RLIMIT_NOFILE, BigUint64Array.of(soft, hard), null)
  }
}

/**
 * Valgrind reserves twelve descriptors above its initial limit, and loses one at each fork, so the sixth nested fork
 * would have no XML log. Raising the real limit of `pid` gives Valgrind more.
 */
export function raiseDescriptorLimit(pid: number): void {
  const [, hard] = getDescriptorLimits()
  const raised = BigInt(Math.min(Number(hard), MAX_DESCRIPTOR_COUNT + RESERVED_DESCRIPTOR_COUNT))
  prlimit(pid, RLIMIT_NOFILE, BigUint64Array.of(raised, hard), null)
}
