// The cards that the stand-in plays, with their streams and their memory. `cards.py` describes the settings.
//
// A stream does nothing until the host waits for it, so a host that forgets to wait reads garbage. A buffer begins as
// garbage too, and it ends at a page that can't be read or written.
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <string>

// The values are those of CUDA's CUresult.
enum Result {
    SUCCESS = 0,
    INVALID_VALUE = 1,
    OUT_OF_MEMORY = 2,
    DEVICE_UNAVAILABLE = 46,
    NO_DEVICE = 100,
    INVALID_DEVICE = 101,
    INVALID_IMAGE = 200,
    INVALID_CONTEXT = 201,
    NO_BINARY_FOR_GPU = 209,
    INVALID_HANDLE = 400,
    NOT_FOUND = 500,
    ILLEGAL_ADDRESS = 700,
    LAUNCH_TIMEOUT = 702,
    NOT_SUPPORTED = 801,
};

// Report a mistake of the host's. A fault that was asked for is silent.
inline Result refuse(Result result, const std::string &why) {
    fprintf(stderr, "stand-in: %s\n", why.c_str());
    return result;
}

struct Buffer;
struct Stream;

// A card is also its own context and its own pool of memory.
struct Card {
    int number;
    std::string name;
    std::map<std::string, long> settings;
    std::map<char *, std::shared_ptr<Buffer>> buffers;
    std::deque<Stream *> streams;
    std::mutex mutex;  // It guards all of the card's state, and is held while a kernel runs.

    long &operator[](const char *setting) { return settings.at(setting); }
    Result error() { return Result(settings.at("error")); }
};

struct Stream {
    Card *card;
    std::deque<std::function<void()>> tasks;
    size_t queued = 0, done = 0;

    void put(std::function<void()> task) {
        tasks.push_back(task);
        queued++;
    }

    // Do the tasks until `count` are done in all.
    Result advance(size_t count) {
        for (; done < count; done++) {
            tasks.front()();
            tasks.pop_front();
        }
        return card->error();
    }
};

struct Event {
    Card *card;
    Stream *stream = nullptr;
    size_t count = 0;  // The event happens once the stream has done this many tasks.
};

struct Buffer {
    static constexpr size_t GARBAGE = 1 << 20;  // The bytes that are filled at each end. The rest stays untouched.
    Stream *stream;                             // The one that allocates it.
    size_t count;                               // It exists once that stream has done this many tasks.
    size_t size, mapped;
    char *pages, *data;
    bool released = false;

    Buffer(Stream *stream, size_t size) : stream(stream), count(stream->queued), size(size) {
        size_t page = getpagesize(), usable = (size + page - 1) / page * page, filled = std::min(size, GARBAGE);
        mapped = usable + page;
        pages = (char *)mmap(nullptr, mapped, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
        mprotect(pages, usable, PROT_READ | PROT_WRITE);
        data = pages + (usable - size) / 8 * 8;
        memset(data, 0xff, filled);
        memset(data + size - filled, 0xff, filled);
    }

    ~Buffer() { munmap(pages, mapped); }

    // A task of this stream is about to use it. If it may not, the card dies, as a real one might.
    void check(Stream *user) {
        if (user->card->error() || (!released && (user == stream || stream->done >= count))) return;
        (*user->card)["error"] = refuse(ILLEGAL_ADDRESS, "A buffer is used before it exists or after it is freed.");
    }
};
