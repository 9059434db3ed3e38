// A global locale with the library's own facet, and a stream that its destructor flushes.
#include <fstream>
#include <locale>
#include <sstream>

struct Thousands : std::numpunct<char> {
  std::string do_grouping() const override {
    return "\3";
  }
};

static std::ofstream logFile;

extern "C" long run() {
  std::locale::global(std::locale(std::locale::classic(), new Thousands));
  std::ostringstream text;
  text << 1234567;
  logFile.open("trace");
  logFile << text.str() << '\n';
  return text.str().size();
}
