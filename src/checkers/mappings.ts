import { readFileSync } from 'node:fs'

export interface ObjectMapping {
  object: string
  start: number
  end: number
}

/** The address range of each file with an executable mapping. Other files' mappings may be non-contiguous. */
export function readMappings(pid: number): ObjectMapping[] {
  const mappingsByObject = new Map<string, ObjectMapping>()
  const executableObjects = new Set<string>()
  const lines = readFileSync(`/proc/${pid}/maps`, 'utf8').matchAll(/^(\w+)-(\w+) ..(.).*? (\/.*)$/gm)
  for (const [, start, end, executable, object = ''] of lines) {
    if (executable === 'x') executableObjects.add(object)
    mappingsByObject.set(object, {
      object,
      start: mappingsByObject.get(object)?.start ?? Number(`0x${start}`),
      end: Number(`0x${end}`),
    })
  }
  return [...mappingsByObject.values()].filter(({ object }) => executableObjects.has(object))
}

export function findMapping(mappings: ObjectMapping[], address: number): ObjectMapping | undefined {
  return mappings.find(({ start, end }) => address >= start && address < end)
}
