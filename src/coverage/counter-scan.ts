import { copyFileSync, readFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { ElfFile } from '../binary/elf.ts'
import { LoadedImage } from '../binary/loaded-image.ts'
import { CacheSlot } from '../build/cache.ts'
import { GCDA_SUFFIX } from '../build/coverage-detection.ts'
import { isFile } from '../build/file-stamps.ts'
import { findClangUnits } from './clang-units.ts'
import { findGccUnits } from './gcc-units.ts'
import { readGcno, toGcnoPath } from './gcno.ts'
import { type CoveragePatch, type GcovUnit, type Instrumentation, PATCH_KINDS } from './gcov-unit.ts'

/** The gcov instrumentation found in a program, a shared object or an archive. */
export interface CounterScan extends Instrumentation {
  /** The file that was scanned. */
  path: string
  /** The `gcdaPath` of each unit whose .gcno file is missing or from another build. */
  unitsWithoutGcno: string[]
  /** Holds a copy of each unit's .gcno file, since a later build may replace the original. */
  directory: string
}

const THIN_ARCHIVE_MAGIC = '!<thin>\n'
const FORKING_FUNCTIONS: readonly string[] = PATCH_KINDS.slice(PATCH_KINDS.indexOf('_Fork'))

export function getGcnoCopyPath({ directory }: Pick<CounterScan, 'directory'>, index: number): string {
  return join(directory, `${index}.gcno`)
}

function scanImage(image: LoadedImage): Instrumentation {
  const gcdaPathsByAddress = image.findStringsEndingWith(GCDA_SUFFIX)
  const [gcc, clang] = [findGccUnits(image, gcdaPathsByAddress), findClangUnits(image, gcdaPathsByAddress)]
  const forkImports = image.imports.filter(([name]) => FORKING_FUNCTIONS.includes(name))
  return {
    units: [...gcc.units, ...clang.units],
    patches: [
      ...gcc.patches,
      ...clang.patches,
      ...forkImports.map(([kind, address]) => ({ kind, address }) as CoveragePatch),
    ],
    hasNonArcCounters: gcc.hasNonArcCounters,
  }
}

/** A thin archive holds only its members' paths. */
function readArchiveMembers(path: string, bytes: Buffer): Buffer[] {
  if (bytes.toString('latin1', 0, THIN_ARCHIVE_MAGIC.length) !== THIN_ARCHIVE_MAGIC) return [bytes]
  const names = /\/\/ +\d+ *`\n((?:.*\/\n)*)/.exec(bytes.toString())?.[1] ?? ''
  const paths = names.split('/\n').map((name) => resolve(dirname(path), name))
  return paths.filter(isFile).map((member) => readFileSync(member))
}

/** The linker omits unreferenced members. Units are listed with no counters, so that such members show as unreached. */
function scanArchive(path: string, bytes: Buffer): Instrumentation {
  const units: GcovUnit[] = []
  for (const member of readArchiveMembers(path, bytes)) {
    for (let offset = member.indexOf(GCDA_SUFFIX); offset >= 0; offset = member.indexOf(GCDA_SUFFIX, offset + 1)) {
      const text = member.toString('utf8', member.lastIndexOf(0, offset) + 1, member.indexOf(0, offset))
      const gcdaPath = text.slice(text.indexOf('/'))
      const gcno = readGcno(toGcnoPath(gcdaPath))
      if (gcno) units.push({ gcdaPath, version: gcno.version, stamp: gcno.stamp, checksum: 0, functions: [] })
    }
  }
  return { units, patches: [], hasNonArcCounters: false }
}

export function scanCounters(path: string): CounterScan {
  const isCurrent = ({ unitsWithoutGcno }: Omit<CounterScan, 'directory'>): boolean => unitsWithoutGcno.length === 0
  const { data, directory: cacheDirectory } = new CacheSlot<Omit<CounterScan, 'directory'>>(
    'survey',
    path,
    isCurrent,
  ).getOrBuildSync((directory) => {
    const file = ElfFile.open(path)
    const instrumentation = file?.isLinkedForX64
      ? scanImage(new LoadedImage(file))
      : scanArchive(path, readFileSync(path))
    const units: GcovUnit[] = []
    const unitsWithoutGcno: string[] = []
    for (const unit of instrumentation.units) {
      const gcnoPath = toGcnoPath(unit.gcdaPath)
      if (readGcno(gcnoPath)?.stamp !== unit.stamp) unitsWithoutGcno.push(unit.gcdaPath)
      else copyFileSync(gcnoPath, getGcnoCopyPath({ directory }, units.push(unit) - 1))
    }
    // A thin archive can stay the same when its members change, so their .gcno files are cache inputs too.
    const inputs = [path, ...units.map(({ gcdaPath }) => toGcnoPath(gcdaPath))]
    return { data: { ...instrumentation, path, units, unitsWithoutGcno }, inputs }
  })
  return { ...data, directory: cacheDirectory }
}
