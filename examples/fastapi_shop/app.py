"""A shop with a stock that lives from start-up to shutdown."""

from contextlib import asynccontextmanager

from fastapi import FastAPI, HTTPException, Request
from pydantic import BaseModel, Field


class Order(BaseModel):
    sku: str
    quantity: int = Field(default=1, gt=0)


@asynccontextmanager
async def lifespan(app):
    yield {"stock": {"tea": 3, "coffee": 1}, "orders": []}


def make_app():
    app = FastAPI(lifespan=lifespan)

    @app.get("/stock")
    async def show_stock(request: Request):
        return request.state.stock

    @app.post("/orders", status_code=201)
    async def place_order(order: Order, request: Request):
        stock, orders = request.state.stock, request.state.orders
        if order.sku not in stock:
            raise HTTPException(404, f"We don't sell {order.sku}")
        if stock[order.sku] < order.quantity:
            raise HTTPException(409, "Not enough in stock")
        stock[order.sku] -= order.quantity
        orders.append(order)
        return {"id": len(orders)}

    return app
