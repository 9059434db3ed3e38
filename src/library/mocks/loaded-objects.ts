import { realpathSync } from 'node:fs'
import { basename, resolve } from 'node:path'
import { DYNAMIC_TAG, ElfFile, readCString } from '../../binary/elf.ts'
import { INIT_HOOK_NAME } from '../../build/build-host.ts'
import { isInBuildTree } from '../../build/cache.ts'
import { isFile } from '../../build/file-stamps.ts'
import { isCheckerFrame, isSystemFrame } from '../../findings/frames.ts'
import type { Host } from '../../session/host.ts'
import type { Session } from '../../session/session.ts'
import { LibraryObject } from './plan/library-object.ts'

/** Queries a host's dynamic loader for the library's shared objects and their load addresses. */

/** The public part of `struct link_map`, which a handle points to. */
const LINK_MAP = { base: 0, name: 8, next: 24, previous: 32, size: 40 }

/** The load address of each shared object in `host`, by path. */
export function readLoadAddresses({ built, settings }: Session, host: Host): Map<string, bigint> {
  const handle = host.symbols.getHandle(built.path)
  const loadAddresses = new Map<string, bigint>()
  for (const direction of [LINK_MAP.next, LINK_MAP.previous]) {
    for (let address = handle; address !== 0n;) {
      const linkMap = host.client.read({ address, size: LINK_MAP.size, quietly: true }).bytes as Buffer
      const { text } = host.client.readText({ address: linkMap.readBigUInt64LE(LINK_MAP.name), characterSize: 1 })
      // Inside Node, the library is loaded from a copy.
      const path = address === handle ? built.path : resolve(settings.cwd, text?.toString() ?? '')
      loadAddresses.set(path, linkMap.readBigUInt64LE(LINK_MAP.base))
      address = linkMap.readBigUInt64LE(direction)
    }
  }
  return loadAddresses
}

/** Lists the object that memvet linked, then its `DT_NEEDED` dependencies and any other object of its project. */
export function listLibraryObjects(session: Session, host: Host): LibraryObject[] {
  const linked = ElfFile.open(session.built.path) as ElfFile
  const stringTable = linked.readSection(linked.findSection('.dynstr'))
  const needed = new Set(
    linked.getDynamicValues(DYNAMIC_TAG.DT_NEEDED).map((offset) => basename(readCString(stringTable, offset))),
  )
  needed.delete(INIT_HOOK_NAME)
  const dependencyPaths = [...readLoadAddresses(session, host).keys()].filter((object) => {
    if (!isFile(object) || isSystemFrame({ object }) || isCheckerFrame({ object })) return false
    return needed.has(basename(object)) || (host.monitor !== undefined && isInBuildTree(realpathSync(object)))
  })
  return [linked, ...dependencyPaths.flatMap((path) => ElfFile.open(path) ?? [])].map(
    (file) => new LibraryObject(file, file === linked),
  )
}
